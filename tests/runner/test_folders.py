import errno
import itertools
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest
from runner.toy_study import CELLS, run, task

from jaxlik import InputError, JaxlikWarning
from jaxlik.toolkit import read_counts

# Written by the first release. Never regenerate it: it stands for the folders that users hold.
FORMAT_1 = Path(__file__).parent / "format-1"
SETTINGS = {"level": 0.95, "design": {"name": "toy"}}


@pytest.fixture
def study(tmp_path):
    run(out=tmp_path / "study", settings=SETTINGS)
    return tmp_path / "study"


def chunk_files(folder):
    return sorted((folder / "chunks").glob("*.json"))


def test_an_interrupted_study_resumes_and_repeats_one_chunk_a_cell(tmp_path):
    calls = itertools.count()

    def interrupted(*arguments):
        if next(calls) == 14:
            raise KeyboardInterrupt
        return task(*arguments)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, out=tmp_path, workers=1)
    partial, stored = read_counts(tmp_path), len(chunk_files(tmp_path))
    assert not partial.complete
    assert "Unfinished" in repr(partial)
    assert [counts["seen"] for counts in partial.counts] == partial.finished

    again = []
    resumed = run(lambda *given: again.append(1) or task(*given), out=tmp_path)
    assert resumed.counts == run().counts == read_counts(tmp_path).counts
    assert resumed.resumed == sum(partial.finished) >= 1350
    assert len(again) == 22 - stored + len(CELLS)


def test_a_finished_study_is_left_as_it_is(study, snapshot):
    (study / "figure.png").write_text("the user's own")
    before = snapshot(study)
    again = run(cells=CELLS[::-1], out=study, settings=SETTINGS)
    assert (again.resumed, again.counts[::-1]) == (2100, run().counts)
    assert snapshot(study) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"reps": 1000}, "reps is 1050 there and 1000 here"),
        ({"chunk_size": 50}, "chunk_size is 100 there and 50 here"),
        ({"settings": {**SETTINGS, "level": 0.9}}, "level is 0.95 there and 0.9 here"),
        ({"settings": {**SETTINGS, "design": {}}}, 'design.name is "toy" there and absent here'),
        ({"settings": {**SETTINGS, "null": None}}, "null is absent there and null here"),
        ({"cells": [{"p": 0.2}, {"p": 0.8}]}, "p is 0.7 there and 0.8 here"),
        ({"cells": [{"p": 0.2}]}, '{"p": 0.7} is there and not here'),
        ({"cells": [*CELLS, {"p": 1}]}, '{"p": 1} is here and not there'),
    ],
)
def test_other_settings_are_refused(study, snapshot, change, message):
    before = snapshot(study)
    with pytest.raises(InputError, match=message):
        run(**{"out": study, "settings": SETTINGS, **change})
    assert snapshot(study) == before


@pytest.mark.parametrize("missing", [0, 3])
def test_changed_code_is_refused(study, snapshot, missing):
    for file in chunk_files(study)[:missing]:
        file.unlink()
    before = snapshot(study)
    with pytest.raises(InputError, match=r"other counts .*\(hits is \d+ there and 0 here\)"):
        run(lambda _, key, count: task({"p": 0.0}, key, count), out=study, settings=SETTINGS)
    assert snapshot(study) == before


@pytest.mark.parametrize("changed", CELLS)
@pytest.mark.parametrize("reps", [1050, 2000])
def test_a_change_to_any_one_cell_is_refused(study, snapshot, changed, reps):
    def edited(cell, key, count):
        return task({"p": 0.0} if cell == changed else cell, key, count)

    before = snapshot(study)
    with pytest.raises(InputError, match="other counts"):
        run(edited, out=study, settings=SETTINGS, reps=reps)
    assert snapshot(study) == before


def test_more_replicates_extend_a_folder_and_change_no_file(study, snapshot):
    before = snapshot(study)
    for reps, kept in [(1070, 1000), (1200, 1000), (1330, 1200), (1330, 1330)]:
        extended = run(out=study, settings=SETTINGS, reps=reps)
        assert extended.counts == run(reps=reps).counts == read_counts(study).counts
        assert (extended.resumed, read_counts(study).finished) == (2 * kept, [reps, reps])
    assert before.items() < snapshot(study).items()
    with pytest.raises(InputError, match="1330 there and 1200 here, and can only be raised"):
        run(out=study, settings=SETTINGS, reps=1200)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("USERPROFILE", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert run(out="~/study").counts == read_counts("~/study").counts
    assert [path.relative_to(tmp_path).parts for path in tmp_path.glob("*/*")] == [
        ("home", "study")
    ]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2 .* upgrade"),
        (lambda text: text.replace('"seed": 1', '"seed": 2'), "damaged or was edited"),
        (lambda text: text[:40], "damaged"),
        (lambda text: "[1, 2]", "not written by jaxlik"),
    ],
)
def test_an_unusable_manifest_is_refused(study, snapshot, edit, message):
    manifest = study / "study.json"
    manifest.write_text(edit(manifest.read_text()))
    before = snapshot(study)
    with pytest.raises(InputError, match=message):
        run(out=study, settings=SETTINGS)
    with pytest.raises(InputError, match=message):
        read_counts(study)
    assert snapshot(study) == before


def test_foreign_contents_are_refused(tmp_path):
    (thesis := tmp_path / "thesis.tex").write_text("years of work")
    for out, message in [
        (tmp_path, r"other files \(thesis.tex\)"),
        (thesis, "is a file"),
        (thesis / "below", "cannot use the folder"),
    ]:
        with pytest.raises(InputError, match=message):
            run(out=out)
    with pytest.raises(InputError, match="not a study folder"):
        read_counts(tmp_path)
    assert (os.listdir(tmp_path), thesis.read_text()) == (["thesis.tex"], "years of work")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-20],
        lambda data: b"\xff\x00" * 50,
        lambda data: data.replace(b'"hits": ', b'"hits": 1'),
    ],
)
def test_a_damaged_chunk_is_reported_and_run_again(study, snapshot, damage):
    before, file = snapshot(study), chunk_files(study)[2]
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(JaxlikWarning, match=f"{file.name} is damaged"):
        assert sum(read_counts(study).finished) == 2000
    with pytest.warns(JaxlikWarning, match="damaged"):
        assert run(out=study, settings=SETTINGS).counts == run().counts
    assert snapshot(study) == before


def test_a_misplaced_chunk_is_refused(study, tmp_path):
    run(out=tmp_path / "other", seed=2)
    for stranger in (chunk_files(tmp_path / "other")[0], chunk_files(study)[1]):
        shutil.copy(stranger, chunk_files(study)[0])
        with pytest.raises(InputError, match="belongs to another"):
            run(out=study, settings=SETTINGS)


@pytest.mark.parametrize("has_links", [True, False])
def test_two_runs_can_share_a_folder(tmp_path, monkeypatch, has_links):
    def no_link(*_):
        raise OSError(errno.EPERM, "not permitted")

    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: run(out=tmp_path), range(2))
    assert first.counts == second.counts == read_counts(tmp_path).counts == run().counts
    assert len(os.listdir(tmp_path / "chunks")) == 22


def test_a_full_disk_leaves_no_half_written_file(study, snapshot, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    chunk_files(study)[3].unlink()
    before = snapshot(study)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"cannot write .* No space left"):
        run(out=study, settings=SETTINGS)
    assert snapshot(study) == before


def test_a_kill_while_the_manifest_is_written_does_no_harm(tmp_path):
    (tmp_path / ".jaxlik-partial-0123").write_text('{"kind": "jaxl')
    assert run(out=tmp_path).counts == run().counts


def test_another_release_is_never_mixed_in_silently(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxlik.simulation.runner.folder.software", lambda: {"jaxlik": "0.0.1"})
        run(out=tmp_path)
    with pytest.warns(JaxlikWarning, match="jaxlik 0.0.1; the counts are returned as stored"):
        assert run(lambda *_: 1 / 0, out=tmp_path).counts == run().counts
    chunk_files(tmp_path)[3].unlink()
    with pytest.warns(JaxlikWarning, match="jaxlik 0.0.1; this run continues"):
        run(out=tmp_path)
    with pytest.warns(JaxlikWarning, match="mixes chunks"):
        read_counts(tmp_path)


def test_a_format_1_folder_opens():
    stored = read_counts(FORMAT_1)
    assert stored.cells == [{"n": 5, "tau": 1.2}, {"n": 10, "tau": 2.0}]
    assert (stored.reps, stored.seed, stored.settings) == (250, 7, {"study": "key digits"})
    assert stored.finished == [250, 100]
    records = [json.loads(file.read_text()) for file in chunk_files(FORMAT_1)]
    assert sum(c["digits"] for c in stored.counts) == sum(r["counts"]["digits"] for r in records)


@pytest.mark.filterwarnings("ignore:.*this run continues")
def test_a_format_1_folder_resumes_with_the_same_keys(tmp_path):
    def key_digits(cell, key, count):
        return {"digits": sum(jax.random.key_data(key).tolist()) % 10**6, "seen": count}

    stored = read_counts(FORMAT_1)
    options = {"reps": 250, "seed": 7, "settings": stored.settings}
    resumed = run(
        key_digits, stored.cells, out=shutil.copytree(FORMAT_1, tmp_path / "a"), **options
    )
    assert resumed.resumed == 350
    assert resumed.counts == run(key_digits, stored.cells, **options).counts
