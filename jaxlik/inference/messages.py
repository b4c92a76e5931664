"""Status codes and flags in plain words."""

from collections.abc import Iterable, Sequence

from jaxlik.inference.assembly import Flag
from jaxlik.likelihood.newton import Status

FIT_FAILURES = {
    Status.INVALID: "the log-likelihood or its derivatives are not finite at any starting point",
    Status.STALLED: "no step improves the log-likelihood, yet the point reached is no maximum",
    Status.EXHAUSTED: "the log-likelihood was still rising after the largest number of steps",
    Status.DIVERGED: "the log-likelihood keeps rising as an estimate runs off to infinity or "
    "to an open bound",
    Status.ABANDONED: "no climb reached a maximum",
}

# A flag with no sentence here is either harmless or was reported with the fit.
_SENTENCES = {
    Flag.FIT_FAILED: "{methods}: undefined, because the fit did not converge.",
    Flag.CONSTRAINED_FIT_FAILED: "{methods}: undefined {where}, because the fit with {name} held "
    "did not converge.",
    Flag.UNATTAINABLE: "{methods}: undefined {where}, because no parameters were found that give "
    "{name} that value and the data a finite log-likelihood.",
    Flag.HIGHER_MAXIMUM: "{methods}: undefined {where}, because holding {name} there gave a higher "
    "likelihood than the fit's. The fit is only a local maximum: refit with other starting values.",
    Flag.UNIDENTIFIED: "The data do not identify {name}: it has no standard error and no r*.",
    Flag.SINGULAR_INFORMATION: "{methods}: undefined {where}, because an information matrix is "
    "singular or infinite.",
    Flag.INTEREST_ON_BOUND: "{methods}: undefined, because {name} itself is estimated on its bound "
    "and cannot be left out. Use r.",
    Flag.EXPECTED_INFORMATION: "{methods}: the determinant of an observed information is not "
    "positive {where}, so the expected information took its place.",
    Flag.RATIO_NOT_POSITIVE: "{methods}: undefined {where}, because u/r is not positive.",
    Flag.LARGE_ADJUSTMENT: "{methods}: the adjustment to r is more than 2 {where}, too large for "
    "the approximation to be trusted. Look at the profile, and compare with r or a bootstrap.",
}


def flag_names(flags: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower() for flag in Flag(int(flags)))


def explain(methods: Sequence[str], flags: Iterable[int], name: str, where: str) -> list[str]:
    """One sentence for each flag that needs one, naming the methods that it concerns."""
    flagged = list(zip(methods, flags, strict=True))
    return [
        sentence.format(methods=", ".join(concerned), name=name, where=where)
        for flag, sentence in _SENTENCES.items()
        if (concerned := [method for method, raised in flagged if int(raised) & flag])
    ]


def on_bound(values: dict[str, float]) -> str:
    estimates = " and ".join(f"{name} is estimated at {value:g}" for name, value in values.items())
    return (
        f"{estimates}, on {'its' if len(values) == 1 else 'their'} bound. The published r* (rstar) "
        "is unreliable there; rstar_boundary leaves such parameters out of the correction."
    )


def unidentified(names: Sequence[str]) -> str:
    return (
        f"The data do not identify {', '.join(names)}: the information is singular, so other "
        "values fit as well as those shown. If a covariate varies little about a large mean, "
        "centre it."
    )
