"""Every kind of analysis in a Cochrane export is read as the review read it, or is refused.

The trials are made up. cochrane_measures.json has metafor's effects for them, from which the
exports' own estimates and limits are written here.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from jaxlik import InputError, JaxlikWarning

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

HERE = Path(__file__).parent
PEER = json.loads((HERE.parent / "reference/cochrane_measures.json").read_text())
COUNTS = ["Experimental cases", "Experimental N", "Control cases", "Control N"]
MEANS = [f"{arm} {what}" for arm in ("Experimental", "Control") for what in ("mean", "SD", "N")]
Y, SE = np.array([-0.45, 0.0, -0.52, 0.2, -0.38]), np.array([0.15, 0.2, 0.12, 0.25, 0.18])
LEFT_OVER = {"GIV SE": [0.3, 0, 0.41, 0.2, 0], "Variance": [0.09, 0, 0.17, 0.5, 0]}


def export(data, y, se, *, ratio, level=0.95, digits=6, unused=0):
    """RevMan Web's rows, whose own estimates and limits are those of `y` and `se`."""
    frame = pd.DataFrame({"Analysis group": 1, "Analysis number": 1, "Study": list("ABCDE")})
    for name in dict.fromkeys(["GIV Mean", "GIV SE", *MEANS, *COUNTS, "O-E", "Variance"]):
        frame[name] = np.broadcast_to(data.get(name, unused), 5).astype(float)
    for name, side in (("Mean", 0), ("CI start", -1), ("CI end", 1)):
        values = np.add(y, side * norm.ppf((1 + level) / 2) * np.array(se))
        frame[name] = np.round(np.exp(values) if ratio else values, digits)
    return frame


def of_arms(measure, more=(), **options):
    is_counts = measure in ("RR", "OR", "RD", "PETO")
    data = dict(
        zip(COUNTS if is_counts else MEANS, PEER["counts" if is_counts else "means"], strict=True)
    )
    ratio = measure in ("RR", "OR", "PETO", "ROM")
    return export(data | dict(more), *PEER[measure].values(), ratio=ratio, **options)


@pytest.fixture
def load(read):
    return lambda frame, **options: read(frame.to_csv(index=False, float_format="%.15g"), **options)


def arms(table):
    counts = table.counts()
    return np.array([counts.x1, counts.n1, counts.x2, counts.n2]).tolist()


FORMS = [{}, {"level": 0.99}, {"level": 0.9, "digits": 3}, {"digits": 2}, {"unused": np.nan}]


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize(
    ("measure", "name"),
    [
        ("RR", "log risk ratio"),
        ("OR", "log odds ratio"),
        ("RD", "risk difference"),
        ("PETO", "log Peto odds ratio"),
        ("MD", "mean difference"),
        ("SMD", "standardised mean difference"),
        ("ROM", "log ratio of means"),
    ],
)
def test_arms_are_read_whatever_is_left_over_beside_them(load, measure, name, form):
    table = load(of_arms(measure, LEFT_OVER, **form))
    assert table.measure == name
    if "mean" in name:
        assert np.array(list(vars(table.means()).values())).tolist() == PEER["means"]
    else:
        assert (table.layout("effects", "counts"), arms(table)) == ("counts", PEER["counts"])


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize(
    ("data", "ratio"),
    [
        ({"GIV Mean": Y, "GIV SE": SE, "Variance": LEFT_OVER["Variance"]}, True),
        ({"GIV Mean": Y, "GIV SE": SE, "Variance": SE**2}, False),
        ({"GIV Mean": np.exp(Y), "GIV SE": SE}, True),
        ({"GIV Mean": Y, "GIV SE": SE} | dict(zip(COUNTS, PEER["counts"], strict=True)), True),
        ({"O-E": Y / SE**2, "Variance": SE**-2, "GIV SE": LEFT_OVER["GIV SE"]}, True),
        (
            {"O-E": Y / SE**2, "Variance": SE**-2} | dict(zip(COUNTS, PEER["counts"], strict=True)),
            True,
        ),
    ],
    ids=["log", "natural", "ratios", "beside counts", "O-E", "O-E beside counts"],
)
def test_effects_are_read_on_the_scale_of_the_analysis(load, data, ratio, form):
    table = load(export(data, Y, SE, ratio=ratio, **form))
    effects = table.effects()
    assert (effects.y, effects.v) == (pytest.approx(Y), pytest.approx(SE**2))
    assert table.measure == ("log ratio" if ratio else None)


def test_petos_counts_stay_available_beside_their_o_minus_e(load):
    y, se = map(np.array, PEER["PETO"].values())
    table = load(of_arms("PETO", {"O-E": y / se**2, "Variance": se**-2}))
    assert (table.effects().y, arms(table)) == (pytest.approx(y), PEER["counts"])


def test_a_review_of_non_events_is_read_as_one(load):
    x1, n1, x2, n2 = np.array(PEER["counts"])
    entered = {"Experimental cases": n1 - x1, "Control cases": n2 - x2}
    with pytest.warns(JaxlikWarning, match="non-events were counted"):
        assert arms(load(of_arms("RR", entered))) == PEER["counts"]


def test_some_studies_give_arms_and_others_an_effect(load):
    y, se = map(np.array, PEER["OR"].values())
    frame = of_arms("OR", unused=np.nan)
    frame.loc[:1, COUNTS] = np.nan
    frame.loc[:1, "GIV Mean"], frame.loc[:1, "GIV SE"] = y[:2], se[:2]
    table = load(frame)
    assert (table.effects().y, table.effects().v) == (pytest.approx(y), pytest.approx(se**2))
    assert table.measure == "log odds ratio"


def test_named_columns_are_held_against_the_export_too(load):
    frame = export({"GIV Mean": Y, "GIV SE": SE, "Variance": 3 * SE**2}, Y, SE, ratio=True)
    table = load(frame, columns={"y": "GIV Mean"})
    assert (table.effects().v, table.measure) == (pytest.approx(SE**2), "log ratio")
    with pytest.raises(InputError, match="'GIV Mean' with 'Variance' does not give the export's"):
        load(frame, columns={"y": "GIV Mean", "v": "Variance"}).effects()
    with pytest.raises(InputError, match="holds counts, so 'GIV Mean' is empty or 0"):
        load(of_arms("RR", LEFT_OVER), columns={"y": "GIV Mean"})
    own = load(frame.assign(adjusted=2 * SE), columns={"se": "adjusted"})
    assert own.effects().v == pytest.approx(4 * SE**2)


def test_the_reviews_own_ratios_can_be_asked_for(load):
    mapping = {"ratio": "Mean", "lower": "CI start", "upper": "CI end"}
    effects = load(export({}, Y, SE, ratio=True), columns=mapping).effects()
    assert (effects.y, effects.v) == (pytest.approx(Y, abs=1e-5), pytest.approx(SE**2, rel=1e-4))


@pytest.mark.parametrize(
    ("measure", "column", "value", "message"),
    [
        ("RR", "Control cases", 9, r"row 4 \(C\)\. Row 4 shows 1\.727 .* counts give 4\.222"),
        ("MD", "Control SD", 30, r"row 4 \(C\)\. Row 4 shows .* means give"),
        ("RR", "Control N", 0, "counts give no estimate"),
        ("RR", "Control N", np.nan, "row 4, column 'Control N': the empty cell is a missing"),
    ],
)
def test_a_row_that_disagrees_stops_the_reading(load, measure, column, value, message):
    frame = of_arms(measure, LEFT_OVER)
    frame.loc[2, column] = value
    with pytest.raises(InputError, match=message):
        load(frame).counts()
    assert len(load(frame, where="Study!=C")) == 4


def test_a_column_of_text_is_reported_as_that(load):
    frame = export({"GIV SE": SE}, Y, SE, ratio=True).assign(**{"GIV Mean": "(0.45)"})
    with pytest.raises(InputError, match=r"'GIV Mean': '\(0.45\)' is not a number"):
        load(frame).effects()


def test_standard_errors_that_are_all_wrong_stop_the_reading(load):
    with pytest.raises(InputError, match="no reading of the data agrees"):
        load(export({"GIV Mean": Y, "GIV SE": SE**2}, Y, SE, ratio=True))


@pytest.mark.parametrize("shown", [np.nan, 0, "Not estimable"])
@pytest.mark.parametrize(
    ("frame", "emptied"),
    [
        (export({"GIV Mean": Y, "GIV SE": SE}, Y, SE, ratio=True), ["GIV SE"]),
        (export({"O-E": Y / SE**2, "Variance": SE**-2}, Y, SE, ratio=True), ["O-E", "Variance"]),
        (of_arms("SMD"), ["Control SD"]),
        (of_arms("RR"), COUNTS),
    ],
    ids=["effects", "O-E", "means", "counts"],
)
def test_a_row_that_is_not_estimable_is_left_out_and_named(load, frame, emptied, shown):
    frame = frame.astype(object)
    frame.loc[2, emptied], frame.loc[2, ["Mean", "CI start", "CI end"]] = 0, shown
    with pytest.warns(JaxlikWarning, match=r"1 of 5 rows as not estimable: row 4 \(C\)"):
        assert load(frame).labels == tuple("ABDE")
    with pytest.raises(InputError, match="no study of this analysis is estimable"):
        load(frame, where="Study=C")


def test_left_over_numbers_do_not_make_a_row_estimable(load):
    frame = export({"GIV Mean": Y, "GIV SE": SE}, Y, SE, ratio=True)
    frame.loc[1, ["Mean", "CI start", "CI end"]] = np.nan
    with pytest.warns(JaxlikWarning, match=r"not estimable: row 3 \(B\)"):
        assert load(frame).labels == tuple("ACDE")


def test_two_arms_without_events_are_left_out_only_when_asked(load):
    frame = of_arms("RR", LEFT_OVER)
    frame.loc[2, ["Experimental cases", "Control cases"]] = 0
    frame.loc[2, ["Mean", "CI start", "CI end"]] = np.nan
    table = load(frame)
    assert len(table.counts().x1) == 5
    with pytest.warns(JaxlikWarning, match=r"not estimable: row 4 \(C\)"):
        assert (table.drop_not_estimable(), table.labels) == (1, tuple("ABDE"))
    assert load(frame, where="Study=C").layout("effects", "counts") == "counts"


@pytest.mark.parametrize(
    ("stated", "ratio", "name"),
    [
        ("Hazard Ratio", True, "log hazard ratio"),
        ("Vaccine effect", True, "log ratio"),
        ("Mean Difference", False, "mean difference"),
        ("Waist-hip ratio", False, None),
    ],
)
def test_revman_5_states_the_measure_but_the_limits_decide(read, stated, ratio, name):
    y = Y + 1
    shown = export({}, y, SE, ratio=ratio)[["Mean", "CI start", "CI end"]].to_numpy()
    rows = [f"1,1,0,S{i},,,{a},{SE[i]},{b},{c},200{i}" for i, (a, b, c) in enumerate(shown)]
    header = (
        "Comparison Number,Outcome Number,Subgroup Number,Name,Data Type,Effect Measure,"
        "Effect Estimate,SE,CI Start,CI End,Year of study"
    )
    lines = [header, f"1,1,0,Outcome,IV,{stated},1,,1,2,", *rows, "1,1,0,Lost,,,0,0,0,0,2009"]
    with pytest.warns(JaxlikWarning, match=r"not estimable: row 8 \(Lost\)"):
        table = read("\n".join(lines))
    assert (table.effects().y, table.measure) == (pytest.approx(y, abs=1e-5), name)
