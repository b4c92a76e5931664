"""What a model gets without being asked, so that a large one does not take many minutes.

An interval takes a search of some fifty fits. The choice goes by the model's size alone, and never
by a clock, so that a result is the same on every machine.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from jaxlik import Note
from jaxlik.plugins.mixed.rows import listed

# The flags of a row whose limits were not searched for, and of one whose test was not made.
LEFT_OUT, TEST_LEFT_OUT = "limits_left_out", "test_left_out"

# In intervals of a small model, which take about 0.4 s: all that an analysis may take, a
# correlation's interval, a test, and compiling a function of interest.
_ALLOWED, _CORRELATION, _TEST, _COMPILATION = 60, 2, 0.25, 8

# With so many operations in a step of the fit, an interval takes twice a small model's time.
_SMALL = 1e6

_WORDS = {
    "questions": "the limits of the means and contrasts",
    "tests": "the coefficients' tests",
    "coefficients": "the coefficients' limits",
    "variances": "the variances' limits",
    "correlations": "the correlations' limits",
}


class Workload(NamedTuple):
    """Whether r* gives each of `_WORDS`. The terms' tests are always made."""

    questions: bool = True
    tests: bool = True
    coefficients: bool = True
    variances: bool = True
    correlations: bool = True

    @staticmethod
    def all_or_no_limits(limits: bool) -> "Workload":
        return Workload(limits, True, limits, limits, limits)

    @staticmethod
    def affordable(
        operations: float, questions: int, coefficients: int, kinds: Iterable[str]
    ) -> "Workload":
        """In order, each part that the allowance still covers.

        `operations` are those of a step of the fit, and `kinds` those of the variance components.
        """
        each, counts = 1 + operations / _SMALL, Counter(kinds)
        functions = counts["icc"] + bool(counts["correlation"])
        costs = {
            "questions": questions * each,
            "tests": coefficients * each * _TEST,
            "coefficients": coefficients * each * (1 - _TEST),
            "variances": counts["variance"] * each,
            "correlations": (counts["correlation"] + counts["icc"]) * each * _CORRELATION
            + functions * _COMPILATION,
        }
        chosen, left = dict[str, bool](), float(_ALLOWED)
        for part, cost in costs.items():
            chosen[part] = cost <= left and (part != "coefficients" or chosen["tests"])
            left -= cost * chosen[part]
        return Workload(**chosen)

    def notes(self) -> list[Note]:
        lacking = [words for part, words in _WORDS.items() if not getattr(self, part)]
        has_stand_ins = not (self.questions and self.coefficients)
        stand_ins = "Kenward and Roger's results stand in where a title says so. " * has_stand_ins
        text = (
            f"The model is large, so to save time r* was not used for {listed(lacking)}. "
            f"{stand_ins}Ask for everything with --all-intervals, or intervals=True."
        )
        return [Note("left_out", (), text)] if lacking else []
