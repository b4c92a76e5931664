"""Every command that pools rows says so when a study appears on more than one."""

import pytest

from jaxlik.plugins import rates

TWO_TIME_POINTS = """study,time,x1,n1,x2,n2
A 2010,3 months,10,50,18,50
A 2010,6 months,12,50,20,50
B 2012,3 months,7,40,11,41
B 2012,6 months,9,40,14,41
C 2015,3 months,15,80,22,79
C 2015,6 months,17,80,25,79
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "repeated.csv"
    path.write_text(TWO_TIME_POINTS)
    return path


def repeats(warnings):
    return [text for text in warnings if text.startswith("Repeated labels")]


@pytest.mark.parametrize(
    "line",
    ["rates --stratified", "control-rate --family binomial", "meta --family binomial"],
)
def test_a_study_on_two_rows_draws_a_warning(cli, file, line):
    command, *options = line.split()
    (warning,) = repeats(cli(command, file, *options, "--json").json["warnings"])
    assert "3 of those repeat ('A 2010' on 2 rows)" in warning
    printed = cli(command, file, *options)
    assert warning in " ".join(printed.out.split())
    one_time_point = cli(command, file, *options, "--where", "time=3 months", "--json")
    assert repeats(one_time_point.json["warnings"]) == []


def test_rows_that_are_not_pooled_draw_none(cli, file):
    assert cli("rates", file, "--json").json["warnings"] == []
    with pytest.warns(UserWarning, match="weight is zero"):
        result = rates.stratified(
            [3, 4, 5], 20, [6, 7, 8], 20, labels=["A", "A", "B"], weights=[1, 0, 1]
        )
    assert repeats(result.warnings) == []
