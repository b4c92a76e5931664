"""Summaries of samples: the means of two arms, or a correlation, with the samples' sizes."""

from dataclasses import dataclass

import numpy as np

from jaxlik.tables.columns import Columns
from jaxlik.tables.names import CORRELATIONS, MEANS
from jaxlik.tables.summary_rows import check_summary_rows


@dataclass(frozen=True, eq=False)
class Means:
    """Each arm's mean `m`, standard deviation `sd` and size `n`; arm 2 is the control."""

    m1: np.ndarray
    sd1: np.ndarray
    n1: np.ndarray
    m2: np.ndarray
    sd2: np.ndarray
    n2: np.ndarray


@dataclass(frozen=True, eq=False)
class Correlations:
    """Each study's correlation `r`, from a sample of size `n`."""

    r: np.ndarray
    n: np.ndarray


def read_means(columns: Columns) -> Means:
    kinds = ("finite", "nonnegative", "positive") * 2
    means = Means(*(columns.read(names, kind) for names, kind in zip(MEANS, kinds, strict=True)))
    check_summary_rows(columns)
    return means


def read_correlations(columns: Columns) -> Correlations:
    r, n = columns.read(CORRELATIONS[0], "finite"), columns.read(CORRELATIONS[1], "positive")
    index = columns.one_of(columns.matches(CORRELATIONS[0]), "r").index
    columns.require(index, abs(r) <= 1, "is not a correlation, which lies between -1 and 1")
    check_summary_rows(columns)
    return Correlations(r, n)
