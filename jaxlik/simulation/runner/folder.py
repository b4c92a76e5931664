"""A study's folder: its settings and finished chunks, written atomically and checked on reading.

docs/running-studies.md defines format 1. Every later release must go on reading it.
"""

import dataclasses
import itertools
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxlik.errors import InputError, warn
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, Plan, digest, software

FORMAT = 1
_KIND = "jaxlik study"
_MANIFEST = "study.json"
_EXTENSION = "reps-{}.json"
_PARTIAL = ".jaxlik-partial-"
_FILE_MANAGER_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


class StoredChunk(NamedTuple):
    """A chunk's counts, and what made them."""

    chunk: Chunk
    counts: ChunkCounts
    software: dict[str, str]
    fingerprint: str | None


class Folder:
    """An existing study folder. `releases` gathers the software behind the chunks read so far.

    A sound file is never changed: more replicates only add files.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        manifest = _read_manifest(self.path)
        self._study_id, self._first_plan = manifest["checksum"], Plan(**manifest["study"])
        self.releases: list[dict[str, str]] = []
        extensions = map(_read_json, self.path.glob(_EXTENSION.format("*")))
        reps = [e["reps"] for e in extensions if _is_sound(e) and e["study"] == self._study_id]
        self.plan = dataclasses.replace(self._first_plan, reps=max([self._first_plan.reps, *reps]))

    @classmethod
    def plan_in(cls, path: object) -> Plan | None:
        """The plan of the study at `path`, if there is one."""
        if isinstance(path, str | os.PathLike) and path != "":
            with _reporting(f"cannot use the folder {path}"):
                if (Path(path).expanduser() / _MANIFEST).exists():
                    return cls(path).plan
        return None

    @classmethod
    def for_plan(cls, path: str | os.PathLike[str], plan: Plan) -> "Folder":
        """The folder of `plan`, made if `path` is new or empty.

        It may hold fewer replicates than `plan` asks for. Any other folder is refused.
        """
        path = Path(path).expanduser()
        with _reporting(f"cannot use the folder {path}"):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file; a study needs a folder")
            path.mkdir(parents=True, exist_ok=True)
            names = sorted(name for name in os.listdir(path) if not _is_litter(name))
            if not names:
                study = dataclasses.asdict(plan)
                if not plan.chunk_sizes:
                    del study["chunk_sizes"]
                manifest = {"kind": _KIND, "format": FORMAT, "study": study}
                _write(path / _MANIFEST, manifest, replace=False)
            elif not (path / _MANIFEST).exists():
                raise InputError(
                    f"{path} holds other files ({names[0]}) and no study; use a new or empty folder"
                )
        folder = cls(path)
        if differences := list(_plan_differences(folder.plan, plan)):
            more = f"; and {len(differences) - 3} more" if len(differences) > 3 else ""
            raise InputError(
                f"{path} holds a study with other settings ({'; '.join(differences[:3])}{more}); "
                "use another folder"
            )
        return folder

    def extend(self, reps: int) -> None:
        """Record that the study now asks for `reps` replicates."""
        if reps > self.plan.reps:
            file = self.path / _EXTENSION.format(reps)
            with _reporting(f"cannot write {file}"):
                _write(file, {"study": self._study_id, "reps": reps}, replace=True)
            self.plan = dataclasses.replace(self.plan, reps=reps)

    def stored(self) -> Iterator[StoredChunk]:
        """The sound chunks, cell by cell, with one warning for all the damaged ones."""
        damaged, example = 0, None
        for chunk in itertools.chain.from_iterable(map(self.plan.chunks, self.plan.distinct_cells)):
            try:
                record = self._read(chunk)
            except FileNotFoundError:
                continue
            if record is None:
                damaged, example = damaged + 1, example or self._file(chunk)
                continue
            if record["software"] not in self.releases:
                self.releases.append(record["software"])
            yield StoredChunk(
                chunk, record["counts"], record["software"], record.get("fingerprint")
            )
        if damaged:
            others = f" and {damaged - 1} more are" if damaged > 1 else " is"
            warn(f"{example}{others} damaged and not counted; a run of the study replaces them")

    def save(self, chunk: Chunk, counts: ChunkCounts, fingerprint: str | None) -> None:
        """Store a chunk. If it is there already, its counts must be the same."""
        file = self._file(chunk)
        record = {**self._identity(chunk), "counts": counts, "software": software()}
        if fingerprint is not None:
            record["fingerprint"] = fingerprint
        with _reporting(f"cannot write {file}"):
            if not file.exists():
                file.parent.mkdir(exist_ok=True)
                if _write(file, record, replace=False):
                    return
            stored = self._read(chunk)
            if stored is None:
                _write(file, record, replace=True)
                return
        if stored["counts"] != counts:
            raise self.other_counts(chunk, stored["counts"], counts)

    def other_counts(self, chunk: Chunk, stored: ChunkCounts, fresh: ChunkCounts) -> InputError:
        """The refusal of a folder whose chunk this run does not reproduce."""
        return InputError(
            f"{self.path} holds other counts for {chunk} than this run gives "
            f"({next(_differences(stored, fresh))}): the model, the generator or the software "
            "has changed; use another folder"
        )

    def _file(self, chunk: Chunk) -> Path:
        # A last chunk grows with the study, and each of its lengths has a file of its own.
        usual = self._first_plan.count(chunk.cell_id, chunk.index) or self.plan.size(chunk.cell_id)
        length = "" if chunk.count == usual else f"-{chunk.count}"
        return self.path / "chunks" / f"{chunk.cell_id}-{chunk.index:06d}{length}.json"

    def _identity(self, chunk: Chunk) -> dict[str, Any]:
        return {
            "study": self._study_id,
            "cell": chunk.cell_id,
            "index": chunk.index,
            "reps": chunk.count,
        }

    def _read(self, chunk: Chunk) -> dict[str, Any] | None:
        """A chunk's record, or None if it is damaged."""
        file = self._file(chunk)
        record = _read_json(file)
        if not _is_sound(record):
            return None
        if any(record.get(name) != value for name, value in self._identity(chunk).items()):
            raise InputError(f"{file} belongs to another study or another chunk; move it away")
        return record


def _read_manifest(path: Path) -> dict[str, Any]:
    file = path / _MANIFEST
    try:
        manifest = _read_json(file)
    except FileNotFoundError:
        raise InputError(f"{path} is not a study folder: it has no {_MANIFEST}") from None
    if manifest.get("kind") != _KIND:
        raise InputError(f"{file} is damaged or was not written by jaxlik; use another folder")
    stored_format = manifest.get("format")
    if isinstance(stored_format, int) and stored_format > FORMAT:
        raise InputError(
            f"{path} has format {stored_format} and this release reads up to format {FORMAT}; "
            "upgrade jaxlik"
        )
    if not _is_sound(manifest):
        raise InputError(f"{file} is damaged or was edited: its checksum does not match")
    return manifest


def _read_json(file: Path) -> dict[str, Any]:
    """The object in `file`; empty if it holds anything else."""
    try:
        record = json.loads(file.read_bytes())
    except ValueError:
        return {}
    except FileNotFoundError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from error
    return record if isinstance(record, dict) else {}


def _is_sound(record: Mapping[str, Any]) -> bool:
    content = {name: value for name, value in record.items() if name != "checksum"}
    return record.get("checksum") == digest(content)


def _is_litter(name: str) -> bool:
    return name.startswith(_PARTIAL) or name in _FILE_MANAGER_LITTER


def _write(file: Path, record: Mapping[str, Any], *, replace: bool) -> bool:
    """Make `file` appear whole or not at all. False if it exists and may not be replaced."""
    partial = file.with_name(_PARTIAL + uuid.uuid4().hex)
    try:
        with partial.open("x", encoding="utf-8") as stream:
            stream.write(json.dumps({**record, "checksum": digest(record)}, indent=1) + "\n")
            stream.flush()
            os.fsync(stream.fileno())
        if not replace:
            try:
                # Unlike a rename, a link fails if another run got there first.
                os.link(partial, file)
                return True
            except OSError:
                # Otherwise the file system has no links.
                if file.exists():
                    return False
        os.replace(partial, file)
        return True
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _reporting(failure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{failure}: {error.strerror}") from error


def _plan_differences(stored: Plan, asked: Plan) -> Iterator[str]:
    if asked.reps < stored.reps:
        yield f"reps is {stored.reps} there and {asked.reps} here, and can only be raised"
    for name in ("seed", "chunk_size"):
        yield from _differences({name: getattr(stored, name)}, {name: getattr(asked, name)})
    yield from _differences(stored.settings, asked.settings)
    there, here = stored.distinct_cells, asked.distinct_cells
    only_there = [cell for cell_id, cell in there.items() if cell_id not in here]
    only_here = [cell for cell_id, cell in here.items() if cell_id not in there]
    if only_there and only_here:
        yield from _differences(only_there[0], only_here[0])
    elif only_there or only_here:
        where = "there and not here" if only_there else "here and not there"
        yield f"the cell {_brief((only_there or only_here)[0])} is {where}"
    else:
        yield from _differences(stored.chunk_sizes, asked.chunk_sizes, "chunk_sizes.")


def _differences(there: Mapping[str, Any], here: Mapping[str, Any], at: str = "") -> Iterator[str]:
    for name in {**there, **here}:
        old, new = there.get(name), here.get(name)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            yield from _differences(old, new, f"{at}{name}.")
        elif name not in there or name not in here or digest(old) != digest(new):
            was, now = (_brief(side[name]) if name in side else "absent" for side in (there, here))
            yield f"{at}{name} is {was} there and {now} here"


def _brief(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 100 else text[:97] + "..."
