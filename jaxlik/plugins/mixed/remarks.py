"""What a reader must be told about a mixed model's fit and its rows, in the user's own names."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxlik import Note
from jaxlik.plugins.mixed.fitting import Fits
from jaxlik.plugins.mixed.rows import listed
from jaxlik.plugins.mixed.variances import far_from_zero, singular_matrices

Row = Mapping[str, Any]

# A flag that is not here is harmless, or is said with the fit or in its row.
_TROUBLES = {
    "fit_failed": "a fit did not converge",
    "constrained_fit_failed": "a fit with the value held did not converge",
    "unattainable": "no parameters were found that give a value that was tried",
    "higher_maximum": "holding a value gave a higher likelihood than the fit's, which is "
    "therefore only a local maximum",
    "unidentified": "the data do not identify it",
    "lost_digits": "the likelihood has lost too many digits to rounding",
    "unbounded_likelihood": "the likelihood is unbounded with a value held",
    "holds_rejected": "the test rejects some values between the limits",
}


def on_the_fit(fits: Fits, estimates: Mapping[str, float]) -> tuple[list[str], list[Note]]:
    """The names of what is estimated on a bound, and the notes on the fit."""
    if not fits.converged:
        return [], [Note("not_converged", (), _failure(fits))]
    bounded, reasons = list[str](), list[str]()
    for effects, rank in singular_matrices(fits):
        size = len(effects.columns)
        pairs = [(j, k) for j in range(size) for k in range(j, size)]
        names = [effects.name(*pair) for pair in pairs]
        if rank == 0:
            variances = [effects.name(k, k) for k in range(size)]
            bounded += variances
            reasons.append(f"{listed(variances)} {'is' if size == 1 else 'are'} estimated at 0")
        elif size == 2:
            bounded.append(names[1])
            reasons.append(f"{names[1]} is estimated at {estimates[names[1]]:g}")
        else:
            bounded += [name for name, (j, k) in zip(names, pairs, strict=True) if j != k]
            reasons.append(
                f"the {size} effects of {effects.groups.name} are estimated to vary in {rank} "
                f"direction{'s' * (rank > 1)} only"
            )
    if any(label.startswith("Sigma") for label in fits.reml.on_boundary):
        reasons.append("the covariance of the visits is estimated as singular")
    text = (
        f"Singular fit: {'; '.join(reasons)}. That is common where groups are few or small, and "
        "the intervals show what else the data allow. The tests take account of it, so there is no "
        "need to remove a term."
    )
    return bounded, [Note("singular_fit", (), text)] * bool(reasons) + list(_far_origins(fits))


def untestable(terms: Iterable[str]) -> list[Note]:
    names = list(terms)
    text = (
        f"No degrees of freedom are left to test {listed(names)}: the other terms already fit all "
        f"that {'it does' if len(names) == 1 else 'each does'}."
    )
    return [Note("no_degrees_of_freedom", (), text)] if names else []


def not_estimable(labels: Iterable[str]) -> list[Note]:
    names = [f"({label})" for label in labels]
    text = (
        f"The data cannot estimate {listed(names, 6)}, which would need an aliased coefficient, "
        "as of a combination of levels that has no rows."
    )
    return [Note("not_estimable", (), text)] if names else []


def on_rows(method: str, rows: Iterable[tuple[str, Row]]) -> list[Note]:
    """One note for each kind of trouble in a method's rows, naming all that have it."""
    concerned: dict[str, list[str]] = {}
    for name, row in rows:
        codes = [flag for flag in row["flags"] if flag in _TROUBLES]
        if (row.get("lower"), row.get("upper")) == (-1, 1):  # a correlation's whole range
            codes = [code for code in codes if code != "holds_rejected"]
        if any(math.isinf(row.get(end, 0.0)) for end in ("lower", "upper")):
            codes.append("unbounded")
        for code in codes:
            concerned.setdefault(code, []).append(name)
    reasons = _TROUBLES | {"unbounded": "the data give no limit on one side"}
    return [
        Note(code, (method,), f"{method} for {listed(names, 6)}: {reasons[code]}.")
        for code, names in concerned.items()
    ]


def _failure(fits: Fits) -> str:
    if fits.fits_exactly:
        cause = (
            "the fixed and random effects fit the outcome exactly, or its value at one visit "
            "follows exactly from the others, so the likelihood has no maximum"
        )
    else:
        cause = (
            "the search found no maximum of the restricted likelihood. The data may be too few for "
            "this covariance; try a simpler one"
        )
    return f"The fit did not converge, so there are no estimates or tests: {cause}."


def _far_origins(fits: Fits) -> Iterator[Note]:
    for effects in fits.problem.random:
        if far := far_from_zero(effects):
            text = (
                f"The random intercept of {effects.groups.name} belongs to {listed(far)} = 0, far "
                "from the data. Its correlation with the slope is near 1 or -1 for that reason "
                "alone, and has no interval. The rows 'Intercept at mean' describe the groups "
                "where the data are. The slopes and their tests are not affected."
            )
            yield Note("far_origin", (), text)
