"""Keeps compiled kernels on disk. Whatever goes wrong here costs a compilation and nothing else.

An entry is code, so it is loaded only if no other user can have written it or its folder. The
folders above do not matter: whoever swaps one of them cannot make an entry that this user owns.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import sys
import uuid
from importlib.metadata import version
from pathlib import Path

import jax

from jaxlik.errors import InputError, warn

_SUFFIX = ".kernel"
_DEFAULT_MEGABYTES = 500
_CHECKSUM_BYTES = 32

# Settings that leave the code alone, or that a kernel is told apart by in any case.
_NO_EFFECT = re.compile("cache|_log_|logging|traceback|color|default_device|enable_x64")

# A link could lead anywhere, and opening a pipe would wait for a writer. Windows has neither flag.
_AS_IT_LIES = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


def folder() -> Path | None:
    """Where the kernels go; None if the cache is switched off, has no home or is open to others."""
    if (home := _chosen_folder()) is None:
        return None
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposure = _exposure(home.stat())
    except OSError:
        return None
    if exposure:
        _warn_once(
            f"the cache of compiled kernels is off, because its folder {home} {exposure}. Set "
            "JAXLIK_CACHE to a folder that is yours alone (`chmod go-w` makes one of yours so)"
        )
        return None
    return home


def _chosen_folder() -> Path | None:
    chosen = os.environ.get("JAXLIK_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        if chosen.lower() not in ("", "on", "1", "true", "yes"):
            return Path(chosen).expanduser()
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlik"
    except RuntimeError:
        return None


def entry(*identity: object) -> Path | None:
    """The file of the kernel with this `identity`, for this software on this processor."""
    if (home := folder()) is None:
        return None
    parts = (_surroundings(), os.environ.get("XLA_FLAGS"), _settings(), *identity)
    return home / (hashlib.sha256(repr(parts).encode()).hexdigest()[:40] + _SUFFIX)


def read(file: Path) -> bytes | None:
    """What `write` stored; None if the entry is missing, damaged or open to others."""
    try:
        with open(file, "rb", opener=_open_as_it_lies) as stream:
            # Asked of the open file, which cannot be swapped between the check and the reading.
            status = os.fstat(stream.fileno())
            if exposure := _exposure(status):
                _warn_once(
                    f"a compiled kernel in {file.parent} {exposure}; every such kernel is "
                    "compiled and stored again"
                )
            if exposure or not stat.S_ISREG(status.st_mode):
                return None
            checksum, content = stream.read(_CHECKSUM_BYTES), stream.read()
    except OSError:
        return None
    if checksum != _checksum(file, content):
        with contextlib.suppress(OSError):
            file.unlink()
        warn(f"the compiled kernel {file} was damaged; it is being compiled and stored again")
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return content


def write(file: Path, content: bytes) -> None:
    """Store an entry whole or not at all, for its owner alone, within the folder's limit."""
    partial = file.with_name(f"{uuid.uuid4().hex}.partial{_SUFFIX}")
    limit = _limit()
    with contextlib.suppress(OSError):
        try:
            with open(partial, "xb", opener=_open_for_the_owner) as stream:
                stream.write(_checksum(file, content) + content)
            os.replace(partial, file)
        finally:
            partial.unlink(missing_ok=True)
        _prune(file.parent, limit)


def _open_as_it_lies(path: str, flags: int) -> int:
    return os.open(path, flags | _AS_IT_LIES)


def _open_for_the_owner(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _exposure(status: os.stat_result) -> str | None:
    """How another user could change a file or a folder, if one could."""
    if not hasattr(os, "geteuid"):  # Windows has no owners and modes of this kind
        return None
    if status.st_uid != os.geteuid():
        return "belongs to another user"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "can be written by other users"
    return None


@functools.cache
def _warn_once(message: str) -> None:
    warn(message)


def _checksum(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()


def _limit() -> float:
    megabytes = os.environ.get("JAXLIK_CACHE_MB") or _DEFAULT_MEGABYTES
    try:
        return 1e6 * float(megabytes)
    except ValueError:
        raise InputError(f"JAXLIK_CACHE_MB must be a number; got {megabytes!r}") from None


def _prune(home: Path, limit: float) -> None:
    """Remove the entries that were used longest ago."""
    entries = []
    for file in home.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # another process is pruning too
            entries.append((file.stat(), file))
    for status, file in sorted(entries, key=lambda each: -each[0].st_mtime):
        limit -= status.st_size
        if limit < 0:
            file.unlink(missing_ok=True)


def _settings() -> list[tuple[str, object]]:
    """JAX's settings. Some act only after tracing, such as the way to draw random bits."""
    return sorted(each for each in jax.config.values.items() if not _NO_EFFECT.search(each[0]))


@functools.cache
def _surroundings() -> tuple[object, ...]:
    """All else that decides a kernel's code. A home folder may be shared by unlike machines."""
    releases = (sys.version, jax.__version__, version("jaxlib"), version("numpy"))
    return (_SOURCE, *releases, platform.system(), platform.machine(), _processor())


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def source_digest(package: Path) -> str:
    """Of every module in `package`, at any depth. A version number would miss an edit."""
    digest = hashlib.sha256()
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py")):
        with contextlib.suppress(FileNotFoundError):  # an editor's lock is a link to nothing
            content = (package / name).read_bytes()
            digest.update(f"{name}\0{len(content)}\0".encode() + content)
    return digest.hexdigest()


# Read at import, so that an upgrade under a running program cannot mislabel its kernels.
_SOURCE = source_digest(Path(__file__).parents[1])
