"""The API reference: every entry point describes its arguments, and its example runs."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import jaxlik as jl

ROOT = Path(__file__).parents[2]
MODULES = runpy.run_path(str(ROOT / "docs/hooks.py"))["public_modules"]()
# The classes that users construct. The others are results, which an entry point returns.
CONSTRUCTED = re.compile(r"\w+Model|Contrast|Note|Table")


def public_objects():
    """Each public function, class and method, once, under the first name that leads to it."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                found.setdefault(value, f"{module.__name__}.{name}")
    for owner, path in list(found.items()):
        for name, member in vars(owner).items() if inspect.isclass(owner) else ():
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and not name.startswith("_"):
                found.setdefault(method, f"{path}.{name}")
    return {path: value for value, path in found.items()}


def arguments(value):
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls")]


def is_entry_point(value):
    if inspect.isclass(value):
        return bool(CONSTRUCTED.fullmatch(value.__name__))
    owner = value.__qualname__.rpartition(".")[0]
    return not owner or (owner in (jl.Model.__name__, jl.Fit.__name__) and bool(arguments(value)))


def omissions(value):
    text = inspect.getdoc(value) or ""
    section = re.search(r"^Args:\n((?:    .*\n?)+)", text, re.M)
    entries = re.findall(r"^    ([\w*][\w*, ]*):", section[1] if section else "", re.M)
    described = re.findall(r"\w+", " ".join(entries))
    missing = [f"Args: {name}" for name in arguments(value) if name not in described]
    return missing + ["Example"] * (not re.search(r"^Example:\n +>>> ", text, re.M))


PUBLIC = public_objects()


def test_every_entry_point_has_its_arguments_and_an_example():
    found = {path: omissions(value) for path, value in PUBLIC.items() if is_entry_point(value)}
    assert {"jaxlik.Model.fit", "jaxlik.plugins.rates.interval"} <= set(found)
    assert {path: missing for path, missing in found.items() if missing} == {}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.parametrize("path", [path for path in PUBLIC if ">>>" in (PUBLIC[path].__doc__ or "")])
def test_the_example_runs(path, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    value, report = PUBLIC[path], []
    names = dict(vars(sys.modules[value.__module__]))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(value), names, path, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    pyplot.close("all")
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
