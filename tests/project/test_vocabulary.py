"""The manual describes the search in the words of the textbooks, and in no private ones."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TEXTS = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
TEXTS += sorted(ROOT.glob("notebooks/*.ipynb"))

PRIVATE = re.compile(
    r"\b(?:(?:climb|peak|rival|site|effort|doubt|visit|chart|bend|bow|crawl|grain|witness)"
    r"(?:s|es|ed|ing)?|lone|pace[sd]?|rehears\w+|(?:quick|tuned)\s+kernels?)\b",
    re.I,
)
# Code and addresses, such as `build/site`, and the words in their everyday senses.
INNOCENT = re.compile(
    r"```.*?```|`[^`]*`|\]\([^)]*\)"
    r"|peak\s+memory|peak(?:s|ed|ing)?\s+at\s+[\d,.]+\s+[MG]B"
    r"|(?:late|missed|four|clinic|follow-up)\s+visits?|belongs\s+to\s+the\s+visits",
    re.I | re.S,
)


# On this page a visit is an occasion of repeated measures, as in mmrm's notation.
OWN_WORDS = {"mixed.md": {"visit", "visits"}}


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return text
    cells = json.loads(text)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def private_words(text):
    return PRIVATE.findall(INNOCENT.sub(" ", text))


@pytest.mark.parametrize("path", TEXTS, ids=lambda path: path.name)
def test_no_page_has_a_private_word(path):
    assert set(private_words(prose(path))) <= OWN_WORDS.get(path.name, set())


def test_everyday_uses_pass_and_private_ones_do_not():
    assert private_words("Peak memory of `build/site`, alone, at a missed visit, in space") == []
    found = private_words("A lone fit climbs to its peak in tuned\nkernels.")
    assert found == ["lone", "climbs", "peak", "tuned\nkernels"]
