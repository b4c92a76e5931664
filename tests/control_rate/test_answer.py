"""The toolkit's print-out of one answer, on rows made by hand."""

import copy
import json
import math

import pytest

from jaxlik import Note
from jaxlik.toolkit.answer import Answer
from jaxlik.toolkit.comparison import MethodRow, MethodTable


def row(pvalue=0.01, lower=0.1, upper=0.9, statistic=2.6, flags=(), **more):
    return MethodRow(
        statistic=statistic, pvalue=pvalue, lower=lower, upper=upper, flags=list(flags), **more
    )


def answer(default=None, alternative="two-sided", ratio=None, **others):
    default = default or row(median_unbiased=0.55)
    tests = MethodTable({"r": default, "rstar_guarded": default} | others)
    return Answer("mean", 0.5, tests, 0.0, alternative, 0.95, ratio)


def codes(answer, notes=()):
    return [note.code for note in answer.sort_notes(notes)[0]]


def test_a_row_reads_like_a_dict_and_like_a_record():
    tests = copy.deepcopy(answer().tests)
    assert tests["r"]["pvalue"] == tests["r"].pvalue == json.loads(json.dumps(tests))["r"]["pvalue"]
    assert not hasattr(tests["r"], "df")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (answer(), []),
        (answer(r=row(0.077, -0.1)), ["methods_disagree"]),
        (answer(row(0.077, -0.1), r=row()), ["methods_disagree"]),
        (answer(row(lower=-3.0)), ["rejected_inside"]),
        (answer(row(0.04, -0.1, statistic=1.75), "greater"), ["rejected_inside"]),
        (answer(row(flags=["holds_rejected"])), ["holds_rejected"]),
        (answer(row(0.2)), ["accepted_outside"]),
        (answer(row(lower=0.6)), ["excludes_estimate"]),
        (answer(row(0.9, -math.inf, math.inf)), ["unbounded"]),
        (answer(rstar_boundary=row(math.nan)), ["uncorrected"]),
        (answer(row(flags=["guarded"])), ["guarded"]),
        (answer(r=row(0.077), calibrated=row(reps=3999, failed=0, mc_se=0.002)), []),
        (answer(calibrated=row(0.048, reps=999, failed=0, mc_se=0.01)), ["near_the_level"]),
        (answer(calibrated=row(reps=999, failed=200, mc_se=0.002)), ["many_failed"]),
        (answer(calibrated=row(math.nan, reps=99, failed=99, mc_se=math.nan)), ["not_calibrated"]),
    ],
)
def test_each_trouble_gets_one_note(given, expected):
    assert codes(given) == expected


def test_an_unknown_note_on_the_answer_is_shown_once_and_one_on_another_method_is_a_detail():
    at_null, at_limit = (Note("new", ("r", "rstar_guarded"), text) for text in "ab")
    other, general = Note("new", ("rstar",), "c"), Note("dropped", (), "d")
    shown, details = answer().sort_notes([other, at_null, at_limit, general, general])
    assert (shown, details) == ([at_null, general], [other, at_limit])


def test_a_ratio_is_also_shown_on_its_own_scale():
    logs, ratios = answer(row(upper=1e4), ratio="odds ratio").headline().rows
    assert logs[:4] == ["mean", 0.5, 0.1, 1e4]
    assert ratios[:4] == ["odds ratio", pytest.approx(1.648721), pytest.approx(1.105171), math.inf]
