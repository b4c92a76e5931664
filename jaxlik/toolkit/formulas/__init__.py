"""Model formulas in R's notation, read without evaluating any code."""

from jaxlik.toolkit.formulas.formula import FactorTerm, ModelFormula

__all__ = ["FactorTerm", "ModelFormula"]
