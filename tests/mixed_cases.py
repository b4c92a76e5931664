"""The data sets of the mixed plugin's tests, each analysed once, and what R's packages give."""

import functools
import json
import warnings
from pathlib import Path

import pandas as pd

import jaxlik as jl
from jaxlik.plugins import mixed

TESTS = Path(__file__).parent
FILES, EXAMPLES = TESTS / "mixed/files", TESTS.parent / "jaxlik/tables/examples"
PEERS = json.loads((FILES / "peers.json").read_text())


def without_every(frame, *steps):
    return frame[[all(row % step for step in steps) for row in range(1, len(frame) + 1)]]


BEETS = pd.read_csv(FILES / "beets.csv")
OATS, ORTHODONT = pd.read_csv(EXAMPLES / "oats.csv"), pd.read_csv(EXAMPLES / "orthodont.csv")
SLEEP = pd.read_csv(TESTS / "reference/sleepstudy.csv")
JAWS = pd.read_csv(TESTS / "reference/orthodont_dropout.csv")
PLOT_MEANS = BEETS.groupby(["block", "harvest"]).sugpct.transform("mean")
SPLIT_PLOT = "yield ~ variety * factor(nitro) + (1 | block/variety)"

CASES = {
    "beets": (BEETS, "sugpct ~ block + sow + harvest + (1 | block:harvest)", {}),
    "beets_singular": (
        BEETS.assign(sugpct=BEETS.sugpct - 0.9 * PLOT_MEANS),
        "sugpct ~ block + sow + harvest + (1 | block:harvest)",
        {},
    ),
    "oats": (OATS, SPLIT_PLOT, {}),
    "oats_thinned": (
        without_every(OATS, 7, 11),
        SPLIT_PLOT,
        {"means": "variety | nitro", "pairs": "variety | nitro"},
    ),
    "penicillin_thinned": (
        without_every(pd.read_csv(FILES / "penicillin.csv"), 5),
        "diameter ~ 1 + (1 | plate) + (1 | sample)",
        {},
    ),
    "sleep": (SLEEP, "Reaction ~ Days + (Days | Subject)", {}),
    "sleep_uncorrelated": (SLEEP, "Reaction ~ Days + (Days || Subject)", {}),
    **{s: (JAWS, f"distance ~ girl * age + {s}(visit | child)", {}) for s in ("us", "cs", "ar1")},
}

# The search for limits takes most of the time, so the other cases go without.
WITH_INTERVALS = ("beets", "sleep")


def analyse_quietly(frame, formula, **options):
    with warnings.catch_warnings(action="ignore", category=jl.JaxlikWarning):
        return mixed.analyse(frame, formula, **options)


@functools.cache
def analysed(case):
    frame, formula, options = CASES[case]
    return analyse_quietly(frame, formula, **options, intervals=case in WITH_INTERVALS)


def codes(result):
    return [note.code for note in result.notes]
