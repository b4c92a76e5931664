"""Studies from raw summaries: each one's effect, and the large-sample variance of that effect."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxlik import InputError, Note
from jaxlik.plugins.meta.studies import Studies, from_effects, name_studies
from jaxlik.toolkit import check_choice, check_number
from jaxlik.toolkit.columns import (
    as_array,
    check_same_rows,
    checked_arms,
    finite_array,
    refuse,
    study_labels,
)

_OF_COUNTS = {
    ("binomial", "rr"): "log risk ratio",
    ("binomial", "or"): "log odds ratio",
    ("binomial", "rd"): "risk difference",
    ("poisson", "rr"): "log rate ratio",
    ("poisson", "rd"): "rate difference",
}
_OF_MEANS = {
    "md": "mean difference",
    "smd": "standardised mean difference",
    "rom": "log ratio of means",
}
_OF_ONE_ARM = {"binomial": "log odds", "poisson": "log rate"}
_FISHER_Z = "Fisher z of the correlation"


def own_scale(measure: str | None) -> tuple[str, Any] | None:
    """What a transformed measure stands for, and the function that undoes the transformation."""
    from scipy.special import expit

    if measure == _FISHER_Z:
        return "correlation", np.tanh
    if measure == _OF_ONE_ARM["binomial"]:
        return "proportion", expit
    if measure is not None and measure.startswith("log "):
        return measure.removeprefix("log "), np.exp
    return None


def is_of_one_arm(measure: str | None) -> bool:
    """Whether the effect is a proportion or a rate, for which no value means "no effect"."""
    return measure in _OF_ONE_ARM.values()


def option_for(measure: str | None) -> str | None:
    """The value of --measure that computes this effect from binomial counts or from means."""
    of_counts = {name: option for (kind, option), name in _OF_COUNTS.items() if kind == "binomial"}
    of_means = {name: option for option, name in _OF_MEANS.items()}
    return (of_counts | of_means | {"log Peto odds ratio": "or"}).get(measure or "")


def from_counts(
    x1: Any,
    n1: Any,
    x2: Any,
    n2: Any,
    *,
    contrast: str = "rr",
    family: str = "binomial",
    correction: float = 0.5,
    covariates: Any = None,
    labels: Any = None,
    cluster: Any = None,
) -> Studies:
    """Studies from the events in two arms.

    Args:
        x1: The treated arm's events.
        n1: Its trials, or its exposure.
        x2: The control arm's events.
        n2: Its trials, or its exposure.
        contrast: The effect of arm 1 against arm 2: the log of the ratio "rr" or "or", or the
            difference "rd".
        family: "binomial" for trials, or "poisson" for exposures.
        correction: Added to every cell of a study that has a zero cell (ratios) or no variance.
        covariates: As in `from_effects`.
        labels: As in `from_effects`.
        cluster: As in `from_effects`.

    Example:
        >>> from_counts([5, 10], [50, 50], [10, 10], [50, 50]).y.ravel().round(3)
        array([-0.693,  0.   ])
    """
    check_choice("family", family, _OF_ONE_ARM)
    check_choice(f"a {family} contrast", contrast, [c for f, c in _OF_COUNTS if f == family])
    given, binomial = {"x1": x1, "n1": n1, "x2": x2, "n2": n2}, family == "binomial"
    about = _about(given, covariates, labels, cluster)
    events, sizes = checked_arms(given, family, about["labels"])
    studies = _from_arms(events, sizes, contrast, binomial, correction, about)

    no_events, only_events = events == 0, (events == sizes) & binomial & (contrast == "or")
    silent, notes = no_events.all(axis=0) | only_events.all(axis=0), studies.notes
    if contrast != "rd" and silent.any():
        text = (
            f"The counts of {name_studies(np.array(studies.labels)[silent].tolist())} say nothing "
            "on a ratio: the effect that was kept for the analysis comes from the correction alone."
        )
        notes += (Note("no_information", (), text),)
    summaries = {"x1": events[0], "n1": sizes[0], "x2": events[1], "n2": sizes[1]}
    return replace(studies, measure=_OF_COUNTS[family, contrast], notes=notes, summaries=summaries)


def from_one_arm(
    x: Any,
    n: Any,
    *,
    family: str = "binomial",
    correction: float = 0.5,
    covariates: Any = None,
    labels: Any = None,
    cluster: Any = None,
) -> Studies:
    """Studies of a single proportion, as its log odds, or of a single rate, as its log.

    Args:
        x: The events.
        n: The trials, or the exposure.
        family: "binomial" for trials, or "poisson" for exposures.
        correction: Added to the events and the non-events of a study that lacks either.
        covariates: As in `from_effects`.
        labels: As in `from_effects`.
        cluster: As in `from_effects`.

    Example:
        >>> from_one_arm([10, 5], [20, 25]).v.ravel()
        array([0.2 , 0.25])
    """
    check_choice("family", family, _OF_ONE_ARM)
    about, binomial = _about({"x": x, "n": n}, covariates, labels, cluster), family == "binomial"
    events, sizes = checked_arms({"x": x, "n": n}, family, about["labels"])
    studies = _from_arms(events, sizes, "or" if binomial else "rr", binomial, correction, about)
    return replace(studies, measure=_OF_ONE_ARM[family], summaries={"x": events[0], "n": sizes[0]})


def from_means(
    m1: Any,
    sd1: Any,
    n1: Any,
    m2: Any,
    sd2: Any,
    n2: Any,
    *,
    measure: str = "md",
    covariates: Any = None,
    labels: Any = None,
    cluster: Any = None,
) -> Studies:
    """Studies from the means of two independent arms.

    Args:
        m1: The treated arm's mean.
        sd1: The standard deviation of its observations.
        n1: Its size.
        m2: The control arm's mean.
        sd2: The standard deviation of its observations.
        n2: Its size.
        measure: "md" for the difference, "smd" for Hedges' g, or "rom" for the log of the ratio.
        covariates: As in `from_effects`.
        labels: As in `from_effects`.
        cluster: As in `from_effects`.

    Example:
        >>> from_means([5], [2], [10], [4], [2], [10], measure="smd").y.ravel().round(4)
        array([0.4788])
    """
    check_choice("measure", measure, _OF_MEANS)
    given = {"m1": m1, "sd1": sd1, "n1": n1, "m2": m2, "sd2": sd2, "n2": n2}
    about = _about(given, covariates, labels, cluster)
    labels = about["labels"]
    columns = np.array([finite_array(name, values, labels) for name, values in given.items()])
    m, sd, n = columns[0::3].T, columns[1::3].T, columns[2::3].T
    refuse(sd < 0, labels, "(sd1, sd2)", sd, "a standard deviation cannot be negative")
    refuse(n < 1, labels, "(n1, n2)", n, "an arm needs at least one observation")
    spread = sd * (n > 1) if measure == "smd" else sd
    refuse(~spread.any(axis=1), labels, "(sd1, sd2)", sd, "its effect would have no variance")

    if measure == "md":
        y, v = m[:, 0] - m[:, 1], np.sum(sd**2 / n, axis=1)
    elif measure == "rom":
        fault = "a ratio of means needs two of one sign, neither of them 0"
        refuse(np.sign(m).prod(axis=1) <= 0, labels, "(m1, m2)", m, fault)
        y, v = np.log(m[:, 0] / m[:, 1]), np.sum((sd / m) ** 2 / n, axis=1)
    else:
        refuse(n.sum(axis=1) <= 3, labels, "(n1, n2)", n, "Hedges' g needs four observations")
        y, v = _hedges_g(m, sd, n)
    studies = from_effects(y, v, measure=_OF_MEANS[measure], **about)
    return replace(studies, summaries=dict(zip(given, columns, strict=True)))


def from_correlations(
    r: Any, n: Any, *, covariates: Any = None, labels: Any = None, cluster: Any = None
) -> Studies:
    """Studies from correlations, as Fisher's z with the variance 1/(n - 3).

    Args:
        r: The correlations.
        n: The sizes of their samples.
        covariates: As in `from_effects`.
        labels: As in `from_effects`.
        cluster: As in `from_effects`.

    Example:
        >>> from_correlations([0.3, 0.5], [23, 53]).v.ravel()
        array([0.05, 0.02])
    """
    about = _about({"r": r, "n": n}, covariates, labels, cluster)
    r, n = finite_array("r", r, about["labels"]), finite_array("n", n, about["labels"])
    refuse(abs(r) >= 1, about["labels"], "r", r, "Fisher's z needs a correlation within (-1, 1)")
    refuse(n <= 3, about["labels"], "n", n, "Fisher's z needs a sample of more than 3")
    studies = from_effects(np.arctanh(r), 1 / (n - 3), measure=_FISHER_Z, **about)
    return replace(studies, summaries={"n": n})


def _about(given: dict[str, Any], covariates: Any, labels: Any, cluster: Any) -> dict[str, Any]:
    """What `from_effects` takes beside the effects, once all columns are known to line up."""
    check_same_rows(covariates, **given, labels=labels, cluster=cluster)
    count = as_array(*next(iter(given.items()))).size
    return {"covariates": covariates, "labels": study_labels(labels, count), "cluster": cluster}


@np.errstate(divide="ignore", invalid="ignore")
def _from_arms(
    events: np.ndarray,
    sizes: np.ndarray,
    scale: str,
    binomial: bool,
    correction: float,
    about: dict[str, Any],
) -> Studies:
    """The first arm on the `scale` of a contrast, less the second if there is one."""
    if (correction := check_number("correction", correction)) < 0:
        raise InputError(f"correction must be 0 or more; got {correction:g}")
    empty = (events == 0) | ((events == sizes) & binomial)
    added = correction * (empty.all(axis=0) if scale == "rd" else empty.any(axis=0))
    x, n = events + added, sizes + 2 * added * binomial
    rate, complement = x / n, (n - x) / n if binomial else 1.0
    if scale == "rd":
        scaled, variances = rate, rate * complement / n
    elif scale == "rr":
        scaled, variances = np.log(rate), complement / x
    else:
        scaled, variances = np.log(rate / complement), 1 / (x * complement)
    y, v = scaled[0] - scaled[1:].sum(axis=0), variances.sum(axis=0)
    labels: Sequence[str] = about["labels"]
    name, fault = "(x1, x2)" if len(x) == 2 else "x", "its effect needs a correction above 0"
    refuse(~(np.isfinite(y) & np.isfinite(v) & (v > 0)), labels, name, events.T, fault)

    studies, corrected = from_effects(y, v, **about), tuple(np.array(labels)[added > 0].tolist())
    if not corrected:
        return studies
    cells = {1: "the count", 2: "both counts", 4: "all four cells"}[len(x) * (1 + binomial)]
    text = f"Zero cells: {correction:g} was added to {cells} of {name_studies(corrected)}."
    return replace(studies, corrected=corrected, notes=(Note("zero_cells", (), text),))


def _hedges_g(m: np.ndarray, sd: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import poch

    df = n.sum(axis=1) - 2
    unbiased = poch((df - 1) / 2, 0.5) / np.sqrt(df / 2)
    g = unbiased * (m[:, 0] - m[:, 1]) / np.sqrt(np.sum((n - 1) * sd**2, axis=1) / df)
    return g, np.sum(1 / n, axis=1) + g**2 / (2 * n.sum(axis=1))
