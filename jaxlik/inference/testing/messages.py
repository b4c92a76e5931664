"""Status codes and flags in plain words."""

import functools
import operator
from collections.abc import Mapping, Sequence

from jaxlik.inference.testing.flags import Flag, flag_names
from jaxlik.likelihood.optimise.state import Status
from jaxlik.notes import Note, worded
from jaxlik.numerics.shapes import Number

_FIT_FAILURES = {
    Status.INVALID: "the log-likelihood or its derivatives are not finite at any starting point",
    Status.STALLED: "no step improves the log-likelihood, yet the point reached is no maximum",
    Status.EXHAUSTED: "the log-likelihood was still rising after the largest number of steps",
    Status.DIVERGED: "the log-likelihood keeps rising as an estimate runs off to infinity or "
    "to an open bound",
    Status.ASYMPTOTE: "the log-likelihood keeps rising, ever more slowly, as an estimate runs off "
    "to infinity or to an open bound. Try other starting values; a variance that may be 0 is best "
    "written with `nonnegative`",
    Status.OUT_OF_DIGITS: "rounding error hides the maximum, because the variables of a covariance "
    "matrix are nearly collinear. If a covariate varies little about a large mean, centre it",
    Status.ABANDONED: "no start led to a maximum",
}

_MOST_NAMED = 4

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
    Flag.NO_EXPECTATIONS: "{methods}: there is no correction to r {where}, because the model's "
    "expectations could not be taken. rstar_guarded is then r itself.",
    Flag.MOVING_SUPPORT: "{methods}: there is no correction to r, because the support moves with "
    "the parameters. rstar_guarded is r itself. Use `calibrate`.",
    Flag.INTEREST_ON_BOUND: "{methods}: undefined, because {name} itself is estimated on its bound "
    "and cannot be left out. Use rstar_guarded.",
    Flag.ZERO_OVER_ZERO: "{methods}: undefined {where}, because that is the estimate and a bound, "
    "where the adjustment to r is 0/0.",
    Flag.INFINITE_ESTIMATE: "{methods}: undefined {where}, because the likelihood is highest where "
    "an estimate is infinite.",
    Flag.LOST_DIGITS: "{methods}: undefined {where}, because the log-likelihood has lost too many "
    "digits to rounding there.",
    Flag.UNBOUNDED_LIKELIHOOD: "{methods}: the likelihood with {name} held is unbounded {where}, "
    "so its highest local maximum was used.",
    Flag.EXPECTED_INFORMATION: "{methods}: the determinant of an observed information is not "
    "positive {where}, so the expected information took its place.",
    Flag.RATIO_NOT_POSITIVE: "{methods}: undefined {where}, because u/r is not positive.",
    Flag.LARGE_ADJUSTMENT: "{methods}: the adjustment to r is more than 2 {where}, and the "
    "likelihood is too irregular for that to be trusted. Look at the profile, and compare with a "
    "bootstrap.",
    Flag.GUARDED: "{methods}: the correction to r is irregular or undefined {where}, so it was "
    "not allowed to add to the evidence. `calibrate` gives a second opinion.",
    Flag.MANY_NUISANCE: "{methods}: this falls back on r {where}, and with so many nuisance "
    "parameters r is biased. Its p-values and limits can be far off, to either side. `bootstrap` "
    "allows for much of that bias.",
}


def explain(
    flags: Mapping[str, Number | int],
    name: str,
    where: str,
    reworded: Mapping[Flag, str] | None = None,
) -> list[Note]:
    """One note for each flag that needs one, from each method's `flags`.

    `where` may have "{name}" for the interest.
    """
    anywhere = functools.reduce(operator.or_, map(int, flags.values()), 0)
    return [
        worded(
            flag_names(flag)[0],
            concerned,
            sentence.format(methods=", ".join(concerned), name="{name}", where=where),
            name,
        )
        for flag, sentence in {**_SENTENCES, **(reworded or {})}.items()
        if anywhere & int(flag)
        and (concerned := [method for method, raised in flags.items() if _needs_note(flag, raised)])
    ]


def _needs_note(flag: Flag, raised: Number | int) -> bool:
    """A large adjustment that is regular removes a real bias, and is no cause for doubt."""
    if flag == Flag.NO_EXPECTATIONS and int(raised) & Flag.MOVING_SUPPORT:
        return False
    needed = flag | Flag.IRREGULAR if flag == Flag.LARGE_ADJUSTMENT else flag
    return int(raised) & needed == needed


def of_moving_support(names: Sequence[str], can_sample: bool) -> Note:
    shown = ", ".join(names[:5]) + " and others" * (len(names) > 5)
    text = (
        f"The support, the set of possible outcomes, moves with {shown}. r* does not hold for such "
        "a model, so r is not corrected, and the standard errors come from the observed "
        "information. They and r may be far from accurate: "
        f"{'use' if can_sample else 'give the model `sample=`, and use'} `calibrate` for tests "
        "and intervals."
    )
    return Note("moving_support", (), text)


def of_fit(
    status: Status,
    on_bound: Mapping[str, str],
    unidentified: Sequence[str],
    runs_to: Mapping[str, float] | None = None,
    unbounded: bool = False,
) -> list[Note]:
    texts = {}
    if runs_to is not None:
        each = [f"{name} runs off to {at:g}" for name, at in runs_to.items()]
        if len(each) > _MOST_NAMED:
            each[_MOST_NAMED - 1 :] = [f"{len(each) - _MOST_NAMED + 1} more run off"]
        limits = " and ".join(each)
        texts["infinite_estimate"] = (
            f"The fit did not converge: the log-likelihood keeps rising as "
            f"{limits or 'an estimate runs off'}, as when a stratum has no events or a covariate "
            "separates the outcomes. It levels off at the value shown, so there are still tests "
            "and limits. For an interest that stays finite, r* leaves out what runs off."
        )
    elif status != Status.CONVERGED:
        texts["not_converged"] = f"The fit did not converge: {_FIT_FAILURES[status]}."
    elif unbounded:
        texts["unbounded_likelihood"] = (
            "The likelihood is unbounded: it rises without limit where a distribution collapses, "
            "as when a mixture's component shrinks onto one observation. The estimate is the "
            "highest local maximum that was found."
        )
    if on_bound:
        estimates = " and ".join(f"{name} is estimated {how}" for name, how in on_bound.items())
        texts["estimate_on_bound"] = (
            f"{estimates}, on {'its' if len(on_bound) == 1 else 'their'} bound. The published r* "
            "(rstar) is unreliable there; rstar_boundary and rstar_guarded leave such parameters "
            "out of the correction."
        )
    if unidentified:
        texts["parameters_unidentified"] = (
            f"The data do not identify {', '.join(unidentified)}: the information is singular, so "
            "other values fit as well as those shown. If a covariate varies little about a large "
            "mean, centre it."
        )
    return [Note(code, (), text) for code, text in texts.items()]
