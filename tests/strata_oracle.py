"""A stratified logistic model, and r and r* for it and for a log-linear one in plain NumPy.

In a canonical exponential family u is Wald's statistic times the root of the ratio of the nuisance
parameters' informations (Barndorff-Nielsen's r*, which Skovgaard's equals there). Strata whose
outcomes are all at one end are removed by hand.
"""

import jax
import numpy as np
from scipy import linalg, special

import jaxlik as jl

STRATUM, TREATED = np.repeat(np.arange(6), 2), np.tile([0.0, 1.0], 6)
CODINGS = {
    "cells": np.eye(6),
    "treatment": np.c_[np.ones(6), np.eye(6)[:, 1:]],
    "helmert": np.c_[np.ones(6), linalg.helmert(6).T] * [1, 100, 0.01, 1, 1, 1],
}

logistic = jl.BinomialModel(
    {"b": jl.real(np.zeros(7))}, lambda p, x: jax.nn.sigmoid(x["X"] @ p["b"]), lambda p, x: 2
)


def design(coding):
    """The treatment's column comes first."""
    return {"X": np.c_[TREATED, CODINGS[coding][STRATUM]]}


def _maximise(y, X, offset, trials):
    """Estimates, log-likelihood and information. Without `trials` the counts are Poisson."""
    b = np.zeros(X.shape[1])
    for _ in range(200):
        eta = X @ b + offset
        mean = np.exp(eta) if trials is None else trials * special.expit(eta)
        information = X.T * (mean if trials is None else mean * special.expit(-eta)) @ X
        step = np.linalg.lstsq(information, X.T @ (y - mean))[0]
        b += step / max(1, abs(step).max())
        if abs(step).max() < 1e-13:
            break
    cumulant = mean if trials is None else trials * np.logaddexp(0, eta)
    return b, np.sum(y * eta - cumulant), information


def signed_roots(y, stratum, x, null, trials=None):
    """r and r* for the coefficient of `x`, with an intercept for each stratum."""
    totals, sizes = np.bincount(stratum, y), np.bincount(stratum)
    live = np.flatnonzero((totals > 0) & (totals != sizes * (trials or np.inf)))
    rows = np.isin(stratum, live)
    y, x, Z = y[rows], x[rows], 1.0 * (stratum[rows, None] == live)
    b, top, at_estimate = _maximise(y, np.c_[Z, x], 0.0, trials)
    _, held, at_null = _maximise(y, Z, null * x, trials)
    r = np.sign(b[-1] - null) * np.sqrt(2 * (top - held))
    u = (b[-1] - null) * np.sqrt(np.linalg.det(at_estimate) / np.linalg.det(at_null))
    return r, r + np.log(u / r) / r
