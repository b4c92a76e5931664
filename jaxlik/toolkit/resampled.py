"""The rows of the methods that resample: the bootstrap of r, and the calibrated test."""

import math
import warnings

import jaxlik as jl
from jaxlik.errors import check_count
from jaxlik.simulation.resampling.tails import check_replicates
from jaxlik.simulation.sampler import Generate
from jaxlik.toolkit.comparison import MethodRow, MethodTable

# What the whole analysis says once, and its rows do not repeat.
_SHARED = ("interest", "null", "alternative", "level", "estimate", "warnings", "notes")


def check_resampling(calibrate: int | None, bootstrap: int | None, seed: int, level: float) -> None:
    """Raise `InputError` for options that `resampled_rows` would refuse, before any work is done.

    Args:
        calibrate: The number of replicates for the calibrated test, or None.
        bootstrap: The number for the bootstrap of r, or None.
        seed: The seed of both.
        level: The confidence level, which has been checked.

    Example:
        >>> check_resampling(39, None, seed=0, level=0.95)
    """
    if calibrate is not None:
        check_replicates("calibrate", calibrate, level)
    if bootstrap is not None:
        check_count("bootstrap", bootstrap)
    check_count("seed", seed, minimum=0)


def resampled_rows(
    fit: jl.Fit,
    interest: str,
    null: float,
    alternative: str,
    level: float,
    *,
    calibrate: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    generate: Generate | None = None,
) -> tuple[MethodTable, list[jl.Note]]:
    """The rows "bootstrap" and "calibrated", each if it is asked for, and the notes on them.

    Args:
        fit: The engine's fit.
        interest: The parameter, by its name in the fit.
        null: The value to test.
        alternative: "two-sided", "less" or "greater".
        level: The level of the calibrated interval.
        calibrate: The number of replicates for `jaxlik.calibrate`, or None.
        bootstrap: The number for `jaxlik.bootstrap`, or None.
        seed: The seed of both.
        generate: The process that made the data, for the calibrated test alone.

    Example:
        >>> from jaxlik.plugins import meta
        >>> y = [1.3, -0.4, 2.2, 0.9, 3.1, 1.7, 0.2, 1.1]
        >>> fit = meta.model().fit(y, {"design": [[1.0]] * 8, "v": [0.1] * 8})
        >>> rows, notes = resampled_rows(fit, "beta[0]", 0.0, "two-sided", 0.95, bootstrap=99)
        >>> list(rows), rows["bootstrap"].reps
        (['bootstrap'], 99)
    """
    rows, notes = MethodTable(), []
    if bootstrap is not None:
        plain = jl.bootstrap(fit, interest, null, alternative, reps=bootstrap, seed=seed)
        rows["bootstrap"] = MethodRow(plain.to_dict(), lower=math.nan, upper=math.nan)
    if calibrate is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jl.JaxlikWarning)  # the caller issues those it shows
            result = jl.calibrate(
                *(fit, interest, null, alternative),
                level=level,
                reps=calibrate,
                seed=seed,
                generate=generate,
            )
        values, notes = result.to_dict(), result.notes
        rows["calibrated"] = MethodRow({key: values[key] for key in values if key not in _SHARED})
    return rows, notes
