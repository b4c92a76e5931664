"""Whose entries the disk cache loads, and which source it tells apart."""

import os
import stat
import warnings
from pathlib import Path

import pytest

import jaxlik as jl
from jaxlik.compiler import cache

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def stored():
    file = cache.entry("a kernel")
    cache.write(file, b"code")
    assert cache.read(file) == b"code"
    return file


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [action(), action()] == [None, None]
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("umask", [0o000, 0o002, 0o022])
def test_entries_are_for_the_owner_alone(home, umask):
    before = os.umask(umask)
    try:
        file = stored()
    finally:
        os.umask(before)
    assert [stat.S_IMODE(each.stat().st_mode) for each in (home, file)] == [0o700, 0o600]


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
def test_a_folder_that_others_may_write_to_turns_the_cache_off_with_one_warning(home, mode):
    file = stored()
    home.chmod(mode)
    (message,) = warnings_of(lambda: cache.entry("a kernel"))
    assert f"off, because its folder {home} can be written by other users" in message
    home.chmod(0o755)
    assert cache.entry("a kernel") == file


@pytest.mark.parametrize("mode", [0o660, 0o606])
def test_an_entry_that_others_may_write_to_is_replaced(home, mode):
    file = stored()
    file.chmod(mode)
    assert len(warnings_of(lambda: cache.read(file))) == 1
    assert stored() == file


def test_what_belongs_to_another_user_is_not_loaded(home, monkeypatch):
    file = stored()
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    for action in (cache.folder, lambda: cache.read(file)):
        (message,) = warnings_of(action)
        assert "belongs to another user" in message


def test_an_entry_that_is_a_link_is_replaced_and_its_target_is_left(home, tmp_path):
    file = stored()
    target = file.rename(tmp_path / "elsewhere")
    file.symlink_to(target)
    assert cache.read(file) is None
    cache.write(file, b"other code")
    assert cache.read(file) == b"other code"
    assert target.read_bytes().endswith(b"code")
    assert not target.read_bytes().endswith(b"other code")


def test_a_linked_folder_is_judged_by_its_target_and_may_lie_in_a_shared_one(home, tmp_path):
    target = tmp_path / "shared" / "mine"
    target.mkdir(mode=0o700, parents=True)
    target.parent.chmod(0o1777)
    home.symlink_to(target)
    stored()
    target.chmod(0o770)
    assert len(warnings_of(cache.folder)) == 1


def test_the_digest_sees_every_module_and_its_place(tmp_path):
    file = tmp_path / "plugins" / "rates" / "score" / "moments.py"
    file.parent.mkdir(parents=True)
    digests = [cache.source_digest(tmp_path)]
    for text in ("a = 1", "a = 2"):
        file.write_text(text)
        digests.append(cache.source_digest(tmp_path))
    file.rename(tmp_path / "moments.py")
    digests.append(cache.source_digest(tmp_path))
    assert len(set(digests)) == 4


def test_entries_are_stored_under_the_digest_of_the_whole_package():
    assert cache.source_digest(Path(jl.__file__).parent) in cache._surroundings()
