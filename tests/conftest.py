import json
import os
import shutil
import tempfile
from dataclasses import dataclass

import pytest

from jaxlik.cli.app import run
from jaxlik.cli.compilation_cache import enable_compilation_cache


def pytest_configure(config):
    """One fresh cache of kernels for the run, shared with its workers and subprocesses."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "JAXLIK_CACHE" not in os.environ:
        folder = os.environ["JAXLIK_CACHE"] = tempfile.mkdtemp(prefix="jaxlik-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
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
