"""Keeps compiled kernels on disk. Whatever goes wrong here costs a compilation and nothing else."""

import contextlib
import functools
import hashlib
import os
import platform
import re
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


def folder() -> Path | None:
    """Where the kernels go, or None if the cache is switched off or has no home."""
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
    """What `write` stored; None if the entry is missing or damaged, so that it is written anew."""
    try:
        with file.open("rb") as stream:
            # An entry is code, so one that another user put there is not to be run.
            if hasattr(os, "getuid") and os.fstat(stream.fileno()).st_uid != os.getuid():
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
    """Store an entry whole or not at all, and keep the folder within its limit."""
    partial = file.with_name(f"{uuid.uuid4().hex}.partial{_SUFFIX}")
    limit = _limit()
    with contextlib.suppress(OSError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(_checksum(file, content) + content)
            os.replace(partial, file)
        finally:
            partial.unlink(missing_ok=True)
        _prune(file.parent, limit)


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


def _source() -> str:
    """A digest of the code that kernels are traced from, which a version number would miss."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for layer in ("numerics", "compiler", "models", "likelihood", "inference", "simulation"):
        for file in sorted((package / layer).glob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


# Read at import, so that an upgrade under a running program cannot mislabel its kernels.
_SOURCE = _source()
