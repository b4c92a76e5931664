"""Accurate small-sample likelihood inference by automatic differentiation."""

import jax

from jaxlik.check import CheckEntry, CheckReport, check, self_check
from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.inference.data.grouping import Units, units
from jaxlik.inference.fit import Fit
from jaxlik.inference.likelihood import Likelihood
from jaxlik.inference.mixed.design import MixedDesign
from jaxlik.inference.mixed.prediction import MixedResiduals, PredictedEffects
from jaxlik.inference.mixed.terms import RandomEffects, RepeatedMeasures
from jaxlik.inference.model import BinomialModel, CustomModel, GaussianModel, Model, PoissonModel
from jaxlik.inference.random_intercept import RandomInterceptModel
from jaxlik.inference.reml.result import Reml
from jaxlik.inference.results.batch import BatchFit
from jaxlik.inference.results.interval import Interval
from jaxlik.inference.results.joint import JointTest
from jaxlik.inference.results.profile import Profile
from jaxlik.inference.results.test import KenwardRoger, Statistic, Test
from jaxlik.inference.routes import Route
from jaxlik.models.parameters import bounded, covariance, nonnegative, positive, real
from jaxlik.notes import Note
from jaxlik.simulation.coverage.result import Study
from jaxlik.simulation.coverage.study import simulate
from jaxlik.simulation.resampling.bootstrap import Bootstrap, bootstrap
from jaxlik.simulation.resampling.calibration import Calibration, calibrate
from jaxlik.version import __version__ as __version__

# r* divides a small difference of log-likelihoods by r; single precision cannot carry it.
jax.config.update("jax_enable_x64", True)

__all__ = [
    "BatchFit",
    "BinomialModel",
    "Bootstrap",
    "Calibration",
    "CheckEntry",
    "CheckReport",
    "CustomModel",
    "Fit",
    "GaussianModel",
    "InputError",
    "Interval",
    "JaxlikWarning",
    "JointTest",
    "KenwardRoger",
    "Likelihood",
    "MixedDesign",
    "MixedResiduals",
    "Model",
    "Note",
    "PoissonModel",
    "PredictedEffects",
    "Profile",
    "RandomEffects",
    "RandomInterceptModel",
    "Reml",
    "RepeatedMeasures",
    "Route",
    "Statistic",
    "Study",
    "Test",
    "Units",
    "bootstrap",
    "bounded",
    "calibrate",
    "check",
    "covariance",
    "nonnegative",
    "positive",
    "real",
    "self_check",
    "simulate",
    "units",
]
