"""pandas columns are paired by position, so columns sorted differently are refused."""

import pandas as pd
import pytest

from jaxlik import InputError
from jaxlik.plugins import rates
from jaxlik.toolkit.columns import checked_arms

FRAME = pd.DataFrame({"x1": [1, 5, 9], "n1": [20, 30, 40], "x2": [2, 3, 4], "n2": [25, 35, 45]})


@pytest.mark.parametrize("analyse", [rates.interval, rates.stratified])
@pytest.mark.parametrize("name", ["n1", "x2", "n2", "labels"])
def test_a_column_in_another_order_is_refused(analyse, name):
    given = {**FRAME, "labels": pd.Series(["a", "b", "c"])}
    with pytest.raises(InputError, match=f"x1 and {name} .* different orders"):
        analyse(**given | {name: given[name][::-1]})


def test_weights_and_nulls_in_another_order_are_refused():
    with pytest.raises(InputError, match="x1 and weights"):
        rates.stratified(**FRAME, weights=FRAME.n1[::-1])
    with pytest.raises(InputError, match="x1 and null"):
        rates.interval(**FRAME, null=(FRAME.x1 / 100)[::-1])


def test_fractional_counts_pass_unless_whole_ones_are_asked_for():
    given = {"x": [0.5, 2], "n": [10.5, 9]}
    events, sizes = checked_arms(given, "binomial", ("a", "b"))
    assert (events.tolist(), sizes.tolist()) == ([[0.5, 2]], [[10.5, 9]])
    with pytest.raises(InputError, match=r"study a: x is 0\.5; a count must be a whole number"):
        checked_arms(given, "binomial", ("a", "b"), whole=True)
