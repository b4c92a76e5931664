"""The formula of a meta-regression: its rows are studies, and its outcomes are plain columns."""

from jaxlik import InputError
from jaxlik.toolkit import formulas
from jaxlik.toolkit.formulas import FactorTerm

__all__ = ["FactorTerm", "ModelFormula"]


class ModelFormula(formulas.ModelFormula):
    def __init__(self, text: str) -> None:
        super().__init__(text, row="study")
        for outcome in self.outcomes:
            if outcome not in self.outcome_variables:
                raise InputError(
                    f"only columns of effects can stand before ~, since their variances would not "
                    f"follow a transformation; got {outcome}"
                )
