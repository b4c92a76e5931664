"""A verdict on one printed formula, and the audit that lists them."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxlik as jl
from jaxlik.toolkit import Result, Table

if TYPE_CHECKING:
    import pandas as pd

_RTOL = 1e-7


@dataclass(frozen=True)
class Verdict:
    """One printed formula. `verdict` is "agrees", "differs" or "unclear".

    "unclear" says that the text cannot be read with certainty, and claims no error. Where a
    formula differs, `printed` and `derived` are its values in one failing case, which `where`
    describes, and `entries` names the wrong entries of a vector or matrix. `correction` is the
    corrected form, or the likeliest reading; `correction_agrees` is that form's own verdict.
    """

    source: str
    formula: str
    against: str
    verdict: str
    entries: tuple[str, ...] = ()
    where: str = ""
    printed: float = math.nan
    derived: float = math.nan
    correction: str = ""
    correction_agrees: bool | None = None


@dataclass(frozen=True, repr=False)
class Audit(Result):
    """The verdicts on the published formulas; from `run`."""

    verdicts: tuple[Verdict, ...]
    seed: int

    def blocks(self) -> list[Table | str]:
        blocks: list[Table | str] = []
        for source in dict.fromkeys(each.source for each in self.verdicts):
            verdicts = [each for each in self.verdicts if each.source == source]
            rows = [[each.formula, each.against, _word(each)] for each in verdicts]
            blocks.append(Table(["formula", "checked against", "verdict"], rows, source))
            blocks += [_paragraph(each) for each in verdicts if each.verdict != "agrees"]
        agree, differ, unclear = self._counts().values()
        return [
            *blocks,
            f"{agree} formulas agree and {differ} differ. {unclear} cannot be read with certainty, "
            "and no error is claimed for them.",
        ]

    def to_dict(self) -> dict[str, Any]:
        """The count of each verdict, and every formula."""
        formulas = [
            dataclasses.asdict(each) | {"entries": list(each.entries)} for each in self.verdicts
        ]
        return {"seed": self.seed, "counts": self._counts(), "formulas": formulas}

    def to_frame(self) -> "pd.DataFrame":
        """One row for each formula."""
        import pandas as pd

        return pd.DataFrame(self.to_dict()["formulas"])

    def _counts(self) -> dict[str, int]:
        words = [each.verdict for each in self.verdicts]
        return {word: words.count(word) for word in ("agrees", "differs", "unclear")}


class Agreement(NamedTuple):
    """One formula against derived values, with the worst case if it fails."""

    ok: bool
    entries: tuple[str, ...] = ()
    where: str = ""
    printed: float = math.nan
    derived: float = math.nan


class Amendment(NamedTuple):
    text: str
    outcome: Agreement


def judged(
    source: str, formula: str, against: str, found: Agreement | None, fix: Amendment | None = None
) -> Verdict:
    """`found` is None for a formula that cannot be read; `fix` is then its likeliest reading."""
    if found is not None and found.ok:
        return Verdict(source, formula, against, "agrees")
    details: Any = ("unclear",) if found is None else ("differs", *found[1:])
    corrected: Any = fix and {"correction": fix.text, "correction_agrees": fix.outcome.ok}
    return Verdict(source, formula, against, *details, **corrected or {})


def of_block(reports: Sequence[jl.CheckReport], quantity: str, *axes: Collection[str]) -> Agreement:
    """What the checker found in the entries whose parameters lie in `axes`, one for each index."""
    wrong = [
        entry
        for report in reports
        for entry in report.findings
        if entry.quantity == quantity
        and all(name in axis for name, axis in zip(entry.parameters, axes, strict=False))
    ]
    if not wrong:
        return Agreement(True)
    first = wrong[0]
    at = " and ".join(
        f"{role} = ({', '.join(f'{value:.5g}' for value in theta.values())})"
        for role, theta in first.point.items()
    )
    names = tuple(dict.fromkeys(entry.name for entry in wrong))
    return Agreement(False, names, f"{first.name} at {at}", first.value, first.derived)


def of_values(cases: Sequence[str], printed: Any, derived: Any, scale: Any = 0.0) -> Agreement:
    """One number for each case; `scale` is the size that a value near zero is judged by."""
    printed, derived = np.asarray(printed, float), np.asarray(derived, float)
    with np.errstate(all="ignore"):
        error = np.where(printed == derived, 0, abs(printed - derived) / (abs(derived) + scale))
    worst = int(np.argmax(np.where(np.isnan(error), np.inf, error)))
    if error[worst] <= _RTOL:
        return Agreement(True)
    return Agreement(False, (), cases[worst], float(printed[worst]), float(derived[worst]))


def _word(verdict: Verdict) -> str:
    return "DIFFERS" if verdict.verdict == "differs" else verdict.verdict


def _paragraph(verdict: Verdict) -> str:
    parts = [f"{verdict.formula}."]
    if len(verdict.entries) > 1:
        indices = [entry[entry.find("[") :] for entry in verdict.entries]
        parts.append(f"The entries that differ are {', '.join(indices)}.")
    if verdict.verdict == "differs":
        parts.append(
            f"For {verdict.where}, the published form gives {verdict.printed:.6g} and the derived "
            f"value is {verdict.derived:.6g}."
        )
    if verdict.correction:
        form = "The corrected form" if verdict.verdict == "differs" else "That reading"
        parts.append(verdict.correction)
        parts.append(f"{form} {'agrees' if verdict.correction_agrees else 'DIFFERS'}.")
    return " ".join(parts)
