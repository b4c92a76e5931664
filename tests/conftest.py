import json
import os
from dataclasses import dataclass

import pytest

from jaxlik.cli.app import run
from jaxlik.cli.compilation_cache import enable_compilation_cache


def pytest_configure(config):
    """The kernels stay in pytest's cache, shared with workers, subprocesses and the next run."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    os.environ.setdefault("JAXLIK_CACHE", str(config.rootpath / ".pytest_cache" / "kernels"))
    os.environ.setdefault("JAXLIK_CACHE_MB", "2000")
    enable_compilation_cache()


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process, so that compiled kernels are shared between tests."""

    def invoke(*arguments):
        capsys.readouterr()
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return invoke
