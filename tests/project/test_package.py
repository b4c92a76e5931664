"""The package as a stranger gets it: a wheel or a git URL, used outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def scripts(tmp_path):
    """A new environment that borrows this one's libraries, but not its editable jaxlik."""
    home = tmp_path / "venv"
    venv.create(home, with_pip=True)
    paths = sysconfig.get_paths(vars={"base": home, "platbase": home})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return Path(paths["scripts"])


def install(scripts, source):
    run(scripts / "pip", "install", "--no-deps", "--ignore-installed", source, cwd=scripts)


def assert_the_main_job_runs(scripts):
    location = run(scripts / "python", "-c", "import jaxlik; print(jaxlik.__file__)", cwd=scripts)
    assert location.startswith(str(scripts.parent))
    output = run(scripts / "jaxlik", "control-rate", "example:hoes", "--null", "1", cwd=scripts)
    assert "-1.261" in output


def test_the_wheel_and_an_outside_plugin(scripts, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, ROOT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("jaxlik-*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "jaxlik/py.typed" in names
    assert all(name.startswith("jaxlik") for name in names)
    install(scripts, wheel)
    assert_the_main_job_runs(scripts)

    # The plugin is the one that the manual shows.
    page = (ROOT / "docs/writing-a-plugin.md").read_text(encoding="utf-8")
    plugin = tmp_path / "plugin"
    plugin.mkdir()
    for language, file in (("python", "jaxlik_waiting.py"), ("toml", "pyproject.toml")):
        text = re.findall(rf"^```{language}\n(.*?)^```", page, re.M | re.S)[0]
        (plugin / file).write_text(text, encoding="utf-8")
    install(scripts, plugin)
    output = run(scripts / "jaxlik", "waiting", "1", "2", "6", cwd=scripts)
    assert "interval for mean" in output
    assert "1.24" in output  # the exact lower limit is 18 / 14.449 = 1.246


@pytest.mark.skipif(
    not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a git clone"
)
def test_a_git_url(scripts):
    install(scripts, f"git+{ROOT.as_uri()}")
    assert_the_main_job_runs(scripts)
