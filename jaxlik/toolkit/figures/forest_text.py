"""The table of words and numbers that stands beside the marks of a forest plot."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlik.toolkit.figures.forest_rows import ForestRow
from jaxlik.toolkit.figures.style import INK, plain_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In points: the width of the marks, the most that a label takes, and the space between columns.
PANEL, _LABELS, GAP = 200, 190, 10
_BAND = "#F0F0F0"


class Column(NamedTuple):
    heading: str
    texts: list[str]
    width: float


def table_columns(
    rows: Sequence[ForestRow], headings: Sequence[str], size: float, log_scale: bool, room: float
) -> tuple[list[Column], list[Column]]:
    """The columns to the left of the marks, and those to the right."""

    def column(heading: str, texts: list[str]) -> Column:
        heading = "\n".join(map(plain_label, heading.split("\n"))) if any(texts) else ""
        longest = sorted(texts, key=len)[-10:]
        return Column(heading, texts, max(_text_width(text, size) for text in [heading, *longest]))

    widest = min(max(0.3 * room, 72), _LABELS)
    names = ["" if row.kind == "heading" else _cut_to(row.label, widest, size) for row in rows]
    labels = column(headings[0], names)
    right = [column(headings[-1], _intervals_in_words(rows, log_scale))]
    if any(row.weight is not None for row in rows):
        weights = ["" if row.weight is None else f"{row.weight:.1%}" for row in rows]
        right.append(column("Weight", weights))
    cells = [
        column(
            heading, [_cut_to(row.cells[index], widest, size) if row.cells else "" for row in rows]
        )
        for index, heading in enumerate(headings[1:-1])
    ]
    cells = [each for each in cells if any(each.texts)]
    if sum(each.width + GAP for each in [labels, *cells, *right]) > room - PANEL / 2:
        cells = []
    # A heading has no cells, so it may run on over their columns.
    beside, width = sum(each.width + GAP for each in cells), labels.width
    for index, row in enumerate(rows):
        if row.kind == "heading":
            names[index] = _cut_to(row.label, max(labels.width + beside, widest), size)
            width = max(width, _text_width(names[index], size) - beside)
    return [Column(labels.heading, names, width), *cells], right


def weight_of_type(row: ForestRow) -> str:
    return "bold" if row.kind in ("heading", "pooled") else "normal"


class Page(NamedTuple):
    """Sets text around the axes at distances in points, which hold however the axes are resized."""

    ax: "Axes"
    size: float
    left_width: float
    right_width: float

    def write_table(
        self,
        left: list[Column],
        right: list[Column],
        rows: Sequence[ForestRow],
        heights: np.ndarray,
    ) -> None:
        above = {"va": "bottom", "fontweight": "bold"}
        self._write(left[0].heading, (0, 1), (-self.left_width, 4), ha="left", **above)
        for edge, offset, columns in (
            (0, left[0].width - self.left_width, left[1:]),
            (1, 0.0, right),
        ):
            for column in columns:
                offset += GAP + column.width
                self._write(column.heading, (edge, 1), (offset, 4), ha="right", **above)
                for text, row, y in zip(column.texts, rows, heights, strict=True):
                    style = {
                        "ha": "right",
                        "va": "center_baseline",
                        "fontweight": weight_of_type(row),
                    }
                    self._write(text, (edge, y), (offset, 0), "data", **style)
        self._band(self.ax.get_ylim()[1], self.ax.get_ylim()[1], edgecolor=INK, linewidth=0.8)

    def shade(self, rows: Sequence[ForestRow], heights: np.ndarray, lines: np.ndarray) -> None:
        for shaded, run in groupby(range(len(rows)), lambda index: rows[index].shaded):
            first, *rest = run
            last = rest[-1] if rest else first
            if shaded:
                self._band(
                    heights[last] - lines[last] / 2,
                    heights[first] + lines[first] / 2,
                    facecolor=_BAND,
                    linewidth=0,
                )

    def write_caption(self, lines: list[str]) -> None:
        text = "\n".join(lines).replace("$", r"\$")
        below = (-self.left_width, -14 - 3 * self.size)
        self._write(text, (0, 0), below, ha="left", va="top", linespacing=1.4)

    def _write(
        self,
        text: str,
        anchor: tuple[float, float],
        offset: tuple[float, float],
        y_units: str = "axes fraction",
        **style: Any,
    ) -> None:
        if text:
            units = ("axes fraction", y_units)
            self.ax.annotate(
                text,
                anchor,
                offset,
                units,
                "offset points",
                annotation_clip=False,
                fontsize=self.size,
                **style,
            )

    def _band(self, bottom: float, top: float, **style: Any) -> None:
        """A rectangle across the whole table: behind the marks, and out to both sides of them."""
        from matplotlib.patches import Rectangle
        from matplotlib.transforms import ScaledTranslation, blended_transform_factory

        ax, inches = self.ax, self.ax.figure.dpi_scale_trans
        within_axes: Any = ax.transAxes
        beside = [
            (inches + ScaledTranslation(edge, 0, within_axes), width / 72)
            for edge, width in ((0, -self.left_width), (1, self.right_width))
        ]
        for across, width in [(within_axes, 1.0), *beside]:
            transform = blended_transform_factory(across, ax.transData)
            band = Rectangle((0, bottom), width, top - bottom, transform=transform, **style)
            band.set(clip_on=False, zorder=0, in_layout=False, antialiased=False)
            ax.add_artist(band)


def _text_width(text: str, size: float) -> float:
    """In points. It allows for bold type, which is a little wider."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size, weight="bold")
    widths = (
        text_to_path.get_text_width_height_descent(each, font, False) for each in text.split("\n")
    )
    return max(width for width, _, _ in widths)


def _cut_to(text: str, points: float, size: float) -> str:
    """The cut is in the middle, since a label's end often has the year that tells it apart."""
    head, tail, shown = text[:-5][:50], text[-5:], plain_label(text)
    while head and (shown.endswith("…") != text.endswith("…") or _text_width(shown, size) > points):
        head = head[:-1]
        shown = plain_label(f"{head}…{tail}")
    return shown


def _intervals_in_words(rows: Sequence[ForestRow], log_scale: bool) -> list[str]:
    """Each row's estimate and limits, all with the decimals that the narrower intervals need."""
    widths = [row.upper - row.lower for row in rows if 0 < row.upper - row.lower < math.inf]
    narrow = float(np.quantile(widths, 0.1)) if widths else 1.0
    decimals = max(1 - math.floor(math.log10(narrow)), 2 if log_scale or narrow < 10 else 0)

    def number(value: float) -> str:
        text = f"{round(value, decimals) + 0.0:.{decimals}f}"
        if abs(value) >= 1e7 or decimals > 7:
            text = f"{value:.3g}"
        elif log_scale and value >= 100:
            text = f"{value:.0f}"
        elif log_scale and 0 < value < 10.0 ** (1 - decimals) / 2:
            text = f"{value:.2g}"  # a ratio must not look like 0
        return text.replace("nan", "undefined").replace("inf", "∞").replace("-", "−")

    def in_words(row: ForestRow) -> str:
        limits = f"({number(row.lower)}, {number(row.upper)})"
        forms = {"heading": "", "prediction": limits}
        return forms.get(row.kind, f"{number(row.estimate)} {limits}")

    return [in_words(row) for row in rows]
