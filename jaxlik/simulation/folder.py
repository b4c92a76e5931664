"""A study's folder: its settings and finished chunks, written atomically and checked on reading.

docs/running-studies.md defines format 1. Every later release must go on reading it.
"""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxlik.errors import InputError, warn
from jaxlik.simulation.chunks import Chunk, ChunkCounts, Plan, digest, software

FORMAT = 1
_KIND = "jaxlik study"
_MANIFEST = "study.json"
_PARTIAL = ".jaxlik-partial-"
_FILE_MANAGER_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


class Folder:
    """An existing study folder. `releases` gathers the software behind the chunks read so far."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        manifest = _read_manifest(self.path)
        self.plan = Plan(**manifest["study"])
        self.releases: list[dict[str, str]] = []
        self._study_id = manifest["checksum"]

    @classmethod
    def for_plan(cls, path: str | os.PathLike[str], plan: Plan) -> "Folder":
        """The folder of `plan`, made if `path` is new or empty. Any other folder is refused."""
        path = Path(path)
        with _reporting(f"cannot use the folder {path}"):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file; a study needs a folder")
            path.mkdir(parents=True, exist_ok=True)
            names = sorted(name for name in os.listdir(path) if not _is_litter(name))
            if not names:
                manifest = {"kind": _KIND, "format": FORMAT, "study": asdict(plan)}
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

    def stored(self, plan: Plan) -> Iterator[tuple[Chunk, ChunkCounts]]:
        """The sound chunks in the order of `plan`, with one warning for all the damaged ones."""
        damaged, example = 0, None
        for chunk in plan.chunks():
            try:
                record = self._read(chunk)
            except FileNotFoundError:
                continue
            if record is None:
                damaged, example = damaged + 1, example or self._file(chunk)
                continue
            if record["software"] not in self.releases:
                self.releases.append(record["software"])
            yield chunk, record["counts"]
        if damaged:
            others = f" and {damaged - 1} more are" if damaged > 1 else " is"
            warn(f"{example}{others} damaged and not counted; a run of the study replaces them")

    def save(self, chunk: Chunk, counts: ChunkCounts) -> None:
        """Store a chunk. If it is there already, its counts must be the same."""
        file = self._file(chunk)
        record = {**self._identity(chunk), "counts": counts, "software": software()}
        with _reporting(f"cannot write {file}"):
            if not file.exists():
                file.parent.mkdir(exist_ok=True)
                if _write(file, record, replace=False):
                    return
            stored = self._read(chunk)
            if stored is None:
                _write(file, record, replace=True)
                return
        if difference := next(_differences(stored["counts"], counts), None):
            raise InputError(
                f"{self.path} holds other counts for {chunk} than this run gives ({difference}): "
                "the model, the generator or the software has changed; use another folder"
            )

    def _file(self, chunk: Chunk) -> Path:
        return self.path / "chunks" / f"{chunk.cell_id}-{chunk.index:06d}.json"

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
    for name in ("reps", "seed", "chunk_size"):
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
