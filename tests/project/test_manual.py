"""Runs the manual's snippets and the notebooks, and compares the outputs that they show."""

import re
import shlex
from pathlib import Path

import pytest
from printed_output import shows

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    """The arguments of each `jaxlik` line of a shell block."""
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlik ")]


def is_run(language, text):
    return language == "python" or (language == "sh" and bool(commands(text)))


@pytest.fixture
def run_page(cli, capsys, tmp_path, monkeypatch):
    """Runs a page's blocks in order. A `text` block must show what the last of them printed."""

    def run(page):
        monkeypatch.chdir(tmp_path)
        namespace, printed = {"__name__": "__main__"}, None
        for language, text in blocks(page):
            if language == "python":
                capsys.readouterr()
                exec(compile(text, page.name, "exec"), namespace)
                printed = capsys.readouterr().out
            elif is_run(language, text):
                outcomes = [cli(*arguments) for arguments in commands(text)]
                assert [outcome.err for outcome in outcomes if outcome.code] == [], text
                printed = "".join(outcome.out for outcome in outcomes)
            elif language == "text" and printed is not None:
                assert shows(text, printed), f"{page.name} shows\n{text}\nin place of\n{printed}"

    return run


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlik.JaxlikWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(is_run(*block) for block in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_snippets_run_and_print_what_the_page_shows(page, run_page):
    run_page(page)


def test_a_page_with_a_stale_output_fails(run_page, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(2 / 8)\n```\n\nIt prints:\n\n```text\n0.25\n```\n")
    run_page(page)
    page.write_text(page.read_text().replace("0.25", "0.26"))
    with pytest.raises(AssertionError, match="in place of"):
        run_page(page)


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("12 studies\n  r  -2.345  7.560e-08\n  rstar  -1.261  0.2073", True),
        ("12\nstudies r -2.345 7.560e-08 rstar\n-1.261 0.2073", True),
        ("12 studies r -2.346 7.559e-08 rstar -1.261 0.2073", True),
        ("... r -2.345 ... 0.2073", True),
        ("12 studies r -2.347 ...", False),
        ("12 studies r 2.345 ...", False),
        ("12 studies r -2.3 ...", False),
        ("... 7.560e-07 ...", False),
        ("13 studies ...", False),
        ("12 trials ...", False),
        ("12 studies r -2.345 7.560e-08", False),
        ("r -2.345 ...", False),
        ("... rstar ... r ...", False),
        ("...", False),
    ],
)
def test_a_shown_output_may_differ_only_in_layout_and_rounding(shown, is_right):
    printed = "12 studies\n  r      -2.345  7.560e-08\n  rstar  -1.261     0.2073\n"
    assert shows(shown, printed) == is_right


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in readme] == []


def test_the_readme_and_the_site_have_the_same_order():
    table = (ROOT / "README.md").read_text(encoding="utf-8").split("## Manual")[1]
    navigation = re.findall(r"- (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.M)
    listed = [name.lower() for name in re.findall(r"([\w-]+\.md)\)", table)]
    assert ["index.md", *listed] == navigation


def text_outputs(cell):
    """What a notebook's cell shows as text, less its figures and its warnings."""
    return "\n".join(
        output.text if output.output_type == "stream" else output.data["text/plain"]
        for output in cell.outputs
        if output.get("name") != "stderr" and "image/png" not in output.get("data", {})
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_notebooks_run_and_are_stored_with_their_outputs(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert any(cell.outputs for cell in code)
    assert path.stat().st_size < 300_000
    stored = [re.sub(r"Compiled\s+in\s.*", "...", text_outputs(cell), flags=re.S) for cell in code]
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=tmp_path)
    for shown, cell in zip(stored, code, strict=True):
        if "varies" not in cell.metadata.get("tags", []):  # with the machine
            assert shows(shown, text_outputs(cell)), f"{shown}\nin place of\n{text_outputs(cell)}"
