"""The import layers, the public surface and the commands' help."""

import importlib
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from jaxlik.cli.app import _build_app

ROOT = Path(__file__).parents[2]
PUBLIC = [
    "jaxlik",
    "jaxlik.cli",
    "jaxlik.plots",
    "jaxlik.plugins.audit",
    "jaxlik.plugins.control_rate",
    "jaxlik.plugins.meta",
    "jaxlik.plugins.mixed",
    "jaxlik.plugins.rates",
    "jaxlik.tables",
    "jaxlik.toolkit",
]


def test_imports_point_down_the_layers():
    linter = shutil.which("lint-imports", path=os.path.dirname(sys.executable)) or "lint-imports"
    done = subprocess.run([linter, "--no-cache"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_starting_a_command_imports_no_heavy_library():
    script = "import sys, jaxlik.cli.app as app; app._build_app(); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    heavy = {"distributed", "formulaic", "matplotlib", "optax", "pandas", "scipy"}
    assert not heavy & set(done.stdout.split())
    assert done.stderr == ""


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring(name):
    module, missing = importlib.import_module(name), []
    for member in module.__all__:
        value = getattr(module, member)
        if (inspect.isclass(value) or inspect.isfunction(value)) and (
            not value.__doc__ or value.__doc__.startswith(f"{member}(")
        ):
            missing.append(member)
        for attribute, method in vars(value).items() if inspect.isclass(value) else ():
            is_method = inspect.isfunction(method) or isinstance(method, property)
            if is_method and attribute[0] != "_" and not inspect.getdoc(getattr(value, attribute)):
                missing.append(f"{member}.{attribute}")
    assert missing == []


def command_paths(command, path=()):
    yield path
    for name, child in getattr(command, "commands", {}).items():
        yield from command_paths(child, (*path, name))


@pytest.mark.parametrize("path", list(command_paths(typer.main.get_command(_build_app()))), ids=str)
def test_every_help_has_an_example(cli, path):
    outcome = cli(*path, "--help")
    assert outcome.code == 0
    assert " ".join(["jaxlik", *path]) in " ".join(outcome.out.split("Example")[1].split())
