"""What this model's own troubles mean to a reader, and what to do about them."""

import math

import jaxlik as jl
from jaxlik.plugins.control_rate.studies import Studies
from jaxlik.toolkit.answer import Answer
from jaxlik.toolkit.labels import repeated_labels

# With no slope to report, these say nothing more than the note on that.
_MOOT = ["estimate_on_bound", "parameters_unidentified", "unidentified"]

_MOST_LABELS = 8


def remarks(
    answer: Answer, fit: jl.Fit, notes: list[jl.Note], studies: Studies, likelihood: str
) -> tuple[list[jl.Note], list[jl.Note]]:
    """The few notes to show, and the details; `notes` are the engine's."""
    if "beta1" in fit.unidentified:
        own, replaced = [_not_identified(fit)], _MOOT
    elif fit.on_boundary and not math.isnan(answer.row.statistic):
        own, replaced = [_on_bound(answer, fit)], _MOOT[:1]
    else:
        own, replaced = [], []
    shown, details = answer.sort_notes(note for note in notes if note.code not in replaced)
    on_zeros = _zero_counts(answer, studies, likelihood)
    return repeated_labels(studies.labels) + own + shown + on_zeros, details


def _not_identified(fit: jl.Fit) -> jl.Note:
    text = (
        f"The slope is not identified: sigma2 is estimated at {fit.params['sigma2']:.3g}. The "
        "control rates vary no more than their own errors explain, so the data cannot tell one "
        "slope from another. Report no slope."
    )
    return jl.Note("unidentified", (), text)


def _on_bound(answer: Answer, fit: jl.Fit) -> jl.Note:
    estimates = " and ".join(f"{name} is estimated at 0" for name in fit.on_boundary)
    advice = "Report the calibrated answer, whose replicates meet the bound too."
    if answer.recommended != "calibrated":
        advice = (
            f"Report {answer.recommended}, which allows for the bound and gives "
            f"{answer.row.statistic:#.4g}. Its support is simulation, not theory; --calibrate 3999 "
            "checks it on these data."
        )
    text = f"{estimates}, on a bound, where the published r* (rstar) is unreliable. {advice}"
    return jl.Note("estimate_on_bound", (), text)


def _zero_counts(answer: Answer, studies: Studies, likelihood: str) -> list[jl.Note]:
    if not (studies.counts and studies.corrected):
        return []
    place = "each zero count" if studies.counts.family == "poisson" else "all four cells"
    labels = ", ".join(studies.corrected[:_MOST_LABELS])
    if len(studies.corrected) > _MOST_LABELS:
        labels += f" and {len(studies.corrected) - _MOST_LABELS} more"
    scope, advice = "", " Say so in your report, or use --likelihood exact, which needs none."
    if likelihood == "exact":
        scope, advice = ", for wls alone", ""
    elif answer.recommended == "calibrated":
        advice = " The replicates were corrected alike. Say so in your report."
    text = f"Zero-count correction{scope}: {studies.correction:g} was added to {place} of study"
    return [jl.Note("zero_counts", (), f"{text} {labels}.{advice}")]
