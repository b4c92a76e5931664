"""What a check found, entry by entry."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlik.display import Result, Table

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_FINDINGS = 30
_PARAMETERS_IN_A_TABLE = 6


@dataclass(frozen=True)
class CheckEntry:
    """One entry, such as "S[mu, tau2]", at the point where it came nearest to failing, or worst.

    `value` is what was checked and `derived` what it should be. `point` holds "theta", or
    "theta_hat" and "theta_tilde", each by name. The entry failed at `failures` of its `points`.
    `z` is the error in Monte Carlo standard errors, and NaN where nothing was simulated.
    `slip` is a short code for a recognised fault, and `explanation` says it in words.
    """

    name: str
    quantity: str
    parameters: tuple[str, ...]
    point: dict[str, dict[str, float]]
    failures: int
    points: int
    value: float = math.nan
    derived: float = math.nan
    tolerance: float = math.nan
    z: float = math.nan
    slip: str = ""
    explanation: str = ""

    @property
    def ok(self) -> bool:
        """Whether the entry passed at every point."""
        return self.failures == 0

    @property
    def error(self) -> float:
        """`value` less `derived`."""
        return self.value - self.derived


@dataclass(frozen=True, repr=False)
class CheckReport(Result):
    """The outcome of `check` or `self_check`; true if nothing was found.

    `entries` holds every entry compared, `findings` those that failed, and `notes` what limits
    the check.
    """

    title: str
    entries: tuple[CheckEntry, ...]
    notes: tuple[str, ...]

    @property
    def findings(self) -> tuple[CheckEntry, ...]:
        """The entries that failed, and the formulas that could not be evaluated."""
        return tuple(entry for entry in self.entries if not entry.ok)

    @property
    def ok(self) -> bool:
        """Whether something was compared, and nothing failed."""
        return bool(self.entries) and not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def assert_ok(self) -> None:
        """Raise `AssertionError`, with this report as its message, unless `ok`."""
        __tracebackhide__ = True  # pytest then points at the caller
        if not self.ok:
            raise AssertionError(f"\n{self!r}")

    def blocks(self) -> list[Table | str]:
        findings = self.findings
        count = f"{len(findings)} finding{'s' * (len(findings) != 1)}"
        blocks: list[Table | str] = [
            self._overview(f"{self.title}: {'passed' if self.ok else f'FAILED, {count}'}")
        ]
        shown = findings[:_SHOWN_FINDINGS]
        if shown:
            blocks += _describe(shown)
        if len(findings) > len(shown):
            blocks.append(f"{len(findings) - len(shown)} more findings are in `findings`.")
        return [*blocks, *self.notes]

    def to_dict(self) -> dict[str, Any]:
        """The verdict, the findings, every entry and the notes."""
        return {
            "ok": self.ok,
            "findings": [_plain(entry) for entry in self.findings],
            "entries": [_plain(entry) for entry in self.entries],
            "notes": list(self.notes),
        }

    def to_frame(self) -> "pd.DataFrame":
        """One row for each entry compared."""
        import pandas as pd

        return pd.DataFrame([_plain(entry) for entry in self.entries]).set_index("name")

    def _overview(self, title: str) -> Table:
        rows = []
        for quantity in dict.fromkeys(entry.quantity for entry in self.entries):
            entries = [entry for entry in self.entries if entry.quantity == quantity]
            compared = [entry for entry in entries if not _is_fault(entry)]
            wrong = sum(not entry.ok for entry in compared)
            verdict = f"{wrong} WRONG" if wrong else "agrees"
            if len(compared) < len(entries):
                verdict = "CANNOT BE EVALUATED"
            sizes = [abs(entry.z) for entry in entries if not math.isnan(entry.z)]
            points = max(entry.points for entry in entries)
            rows.append([quantity, len(compared), points, max(sizes, default=None), verdict])
        return _table(["quantity", "entries", "points", "largest |z|", "verdict"], rows, title)


def entries_of(
    quantity: str,
    labels: Sequence[str],
    points: np.ndarray,
    value: np.ndarray,
    derived: np.ndarray,
    tolerance: np.ndarray,
    se: np.ndarray | None = None,
) -> dict[tuple[int, ...], CheckEntry]:
    """Each entry by its index. The arrays have the points on their first axis."""
    with np.errstate(all="ignore"):
        error = value - derived
        failed = ~(np.abs(error) <= tolerance)
        excess = np.nan_to_num(np.abs(error) / tolerance, nan=0.0, posinf=np.inf)
        excess = np.where(np.isfinite(error), excess, np.inf)
        z = np.full(error.shape, np.nan) if se is None else error / se
    entries = {}
    for index in np.ndindex(value.shape[1:]):
        worst = (int(np.argmax(excess[:, *index])), *index)
        parameters = tuple(labels[position] for position in index)
        entries[index] = CheckEntry(
            name=f"{quantity}[{', '.join(parameters)}]" if index else quantity,
            quantity=quantity,
            parameters=parameters,
            point=named_point(labels, points[worst[0]]),
            failures=int(failed[:, *index].sum()),
            points=len(points),
            value=float(value[worst]),
            derived=float(derived[worst]),
            tolerance=float(tolerance[worst]),
            z=float(z[worst]),
        )
    return entries


def named_point(labels: Sequence[str], thetas: np.ndarray) -> dict[str, dict[str, float]]:
    roles = ["theta"] if len(thetas) == 1 else ["theta_hat", "theta_tilde"]
    return {
        role: dict(zip(labels, theta.tolist(), strict=True))
        for role, theta in zip(roles, thetas, strict=True)
    }


def _is_fault(entry: CheckEntry) -> bool:
    """Whether the entry stands for a whole formula that gave nothing to compare."""
    return entry.slip in ("raises", "shape", "not numbers")


def _plain(entry: CheckEntry) -> dict[str, Any]:
    extra = {"parameters": list(entry.parameters), "ok": entry.ok, "error": entry.error}
    return dataclasses.asdict(entry) | extra


def _describe(findings: Sequence[CheckEntry]) -> list[Table | str]:
    numbers: dict[str, int] = {}
    rows: list[list[Any]] = []
    point_rows: list[list[Any]] = []
    explained: dict[str, list[str]] = {}
    for entry in findings:
        key = repr(entry.point)
        if key not in numbers:
            numbers[key] = len(numbers) + 1
            for role, theta in entry.point.items():
                point_rows.append([numbers[key], role, *(f"{v:.7g}" for v in theta.values())])
        values = [None] * 3 if _is_fault(entry) else _distinct(entry)
        z = None if math.isnan(entry.z) else entry.z
        share = f"{entry.failures}/{entry.points}"
        rows.append([entry.name, *values, z, share, numbers[key], entry.slip or None])
        if entry.explanation:
            explained.setdefault(entry.explanation, []).append(entry.name)
    labels = next(iter(findings[0].point.values()))
    points: list[Table | str] = [Table(["point", "", *labels], point_rows, "Points")]
    if len(labels) > _PARAMETERS_IN_A_TABLE:
        points = [f"Point {n}: {role} = ({', '.join(theta)})" for n, role, *theta in point_rows]
    columns = ["entry", "value", "derived", "error", "z", "fails at", "point", "slip"]
    return [
        _table(columns, rows, "Findings, each at its worst point"),
        *(f"{', '.join(names)}: {text}." for text, names in explained.items()),
        *points,
    ]


def _distinct(entry: CheckEntry) -> list[Any]:
    """Both values, to enough digits that they differ, and the error."""
    digits = next(
        (d for d in range(4, 16) if f"{entry.value:.{d}g}" != f"{entry.derived:.{d}g}"), 4
    )
    return [_Figure(entry.value, digits + 2), _Figure(entry.derived, digits + 2), entry.error]


@dataclass(frozen=True)
class _Figure:
    """A number with its own count of digits. It is no string, so that tables align it right."""

    number: float
    digits: int

    def __str__(self) -> str:
        return f"{self.number + 0.0:.{self.digits}g}"


def _table(columns: Sequence[str], rows: Sequence[Sequence[Any]], title: str) -> Table:
    """Without the columns that are empty throughout."""
    used = [i for i in range(len(columns)) if any(row[i] is not None for row in rows)]
    return Table([columns[i] for i in used], [[row[i] for i in used] for row in rows], title)
