"""Ratios with their confidence limits."""

import numpy as np
import pytest
from scipy.stats import norm

from jaxlik import InputError, JaxlikWarning
from jaxlik.tables import DataTable

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

ROWS = "\nA,0.80,0.62,1.03\nB,0.66,0.49,0.89\n"


def assert_read(table, level=0.95, **options):
    effects, z = table.effects(**options), norm.ppf((1 + np.array(level)) / 2)
    assert effects.y == pytest.approx(np.log([0.80, 0.66]))
    assert np.sqrt(effects.v) == pytest.approx(np.log([1.03 / 0.62, 0.89 / 0.49]) / (2 * z))


@pytest.mark.parametrize(
    ("headings", "measure", "level"),
    [
        ("HR,HR_CI_lower,HR_CI_upper", "hazard ratio", 0.95),
        ("Odds ratio,LCL,UCL", "odds ratio", 0.95),
        ("aRR,ci.lb,ci.ub", "risk ratio", 0.95),
        ("IRR,Lower 90% CI,Upper 90% CI", "rate ratio", 0.9),
        ("ratio,l99,u99", "ratio", 0.99),
        ("hr,lci_hr,uci_hr", "hazard ratio", 0.95),
        ("OR,2.5 %,97.5 %", "odds ratio", 0.95),
        ("HR,97.5% CI low,97.5% CI high", "hazard ratio", 0.975),
    ],
)
def test_headings_give_the_ratio_and_the_level(read, headings, measure, level):
    table = read(f"Study,{headings}{ROWS}")
    assert table.layout("effects", "counts") == "effects"
    assert_read(table, level)
    assert table.measure == f"log {measure}"
    assert f"{100 * level:g}%" in table.part


@pytest.mark.parametrize(
    "content",
    [
        "study,HR,95% CI\nA,0.80,0.62-1.03\nB,0.66,0.49 to 0.89",
        'study,HR (95% CI)\nA,"0.80 (0.62, 1.03)"\nB,0.66 [0.49–0.89]',
        "study;HR;CI\nA;0,80;0,62–1,03\nB;0,66;(0,49, 0,89)",
        "study,events,n,upper,HR,lower\nA,5,90,1.03,0.8,0.62\nB,7,80,0.89,0.66,0.49",
    ],
)
def test_limits_may_share_a_cell_or_stand_anywhere(read, content):
    assert_read(read(content))


def test_columns_and_levels_can_be_named(read):
    content = "study,a,b,c,coverage\nA,0.80,0.62,1.03,90\nB,0.66,0.49,0.89,99%"
    mapping = {"ratio": "a", "lower": "b", "upper": "c"}
    assert_read(read(content, columns=mapping), 0.9, limits_level=0.9)
    assert_read(read(content, columns=mapping), [0.9, 0.99], limits_level="coverage")
    assert_read(read(content.replace("coverage", "CI level"), columns=mapping), [0.9, 0.99])
    assert_read(read(f"study,HR,lower,upper{ROWS}", columns={"y": "HR"}))
    assert_read(read(f"study,HR,lower,upper{ROWS}"), effect="HR")


def test_variances_and_counts_go_before_limits(read):
    assert read("y,v,HR,lower,upper\n1,2,0.8,0.62,1.03").effects().v[0] == 2
    counted = read("x1,n1,x2,n2,RR,lower,upper\n1,9,2,9,0.8,0.62,1.03")
    assert counted.layout("effects", "counts") == "counts"


def test_uneven_limits_draw_a_warning_but_rounding_does_not(read):
    with pytest.warns(JaxlikWarning, match=r"not sit evenly .* in row 4 \(C\)\."):
        read(
            f"study,HR,lower,upper{ROWS}C,0.80,0.62,1.30\nD,0.03,0.01,0.16\nE,0.99,0.98,1.01"
        ).effects()


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("0.8,1.03,0.62", {}, "column 'lower': '1.03' is not below the upper limit"),
        ("1.8,0.62,1.03", {}, "column 'HR': '1.8' lies outside its limits"),
        ("0.1,0.00,1.03", {}, "'0.00' must be above 0"),
        ("-0.2,-0.5,0.1", {}, "'-0.2' is negative"),
        ("0.8,,1.03", {}, "missing value beside a ratio"),
        ("0.8,0.62,1.03", {"limits_level": 95}, "must be like 0.95"),
    ],
)
def test_bad_ratios(read, row, options, message):
    with pytest.raises(InputError, match=message):
        read(f"HR,lower,upper\n{row}").effects(**options)


def test_a_cell_of_negative_limits_is_not_read_without_its_signs(read):
    with pytest.raises(InputError, match="is not 2 numbers above 0"):
        read("HR,95% CI\n0.8,-0.62 to 1.03").effects()


def test_a_row_without_a_limit_can_be_dropped(read):
    table = read(f"study,HR,lower,upper{ROWS}C,0.9,NA,1.2")
    with pytest.warns(JaxlikWarning, match="left out 1 of 3"):
        table.drop_missing(DataTable.effects)
    assert_read(table)
