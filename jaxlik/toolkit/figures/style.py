"""The one style of all figures, and how they get their axes and reach a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlik.display import printable
from jaxlik.errors import InputError
from jaxlik.inference.testing.methods import DEFAULT_METHOD, METHOD_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY = "#222222", "#888888"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)

# A method keeps its colour in every figure, so the styles go by name and not by place in the list.
# Each differs in its dashes too, so that a figure survives printing in grey.
_NAMED_STYLES: dict[str, dict[str, Any]] = {
    "wald": {"color": ORANGE, "dashes": (1, 1.3)},
    "r": {"color": GREEN, "dashes": (4.5, 2)},
    "rstar": {"color": VERMILION, "dashes": (6, 1.5, 1.2, 1.5)},
    "rstar_boundary": {"color": SKY, "dashes": (2.5, 1.2)},
    DEFAULT_METHOD: {"color": BLUE, "linewidth": 2.2, "zorder": 1.5},
    "wls": {"color": PURPLE, "dashes": (6, 1.5, 1, 1.5, 1, 1.5)},
    "calibrated": {"color": INK, "linewidth": 1.0, "zorder": 3},
}
OTHER_METHOD_STYLE: dict[str, Any] = {"color": GREY, "dashes": (8, 3)}
METHOD_STYLES = {name: dict(OTHER_METHOD_STYLE) for name in METHOD_NAMES} | _NAMED_STYLES
# Beside the axes, where no curve can cross it.
LEGEND_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1),
    "borderaxespad": 0,
}
REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1}

_FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_LABEL_LENGTH = 60
_SETTINGS: dict[Any, Any] = {
    "figure.figsize": (6.0, 4.0),
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "text.usetex": False,
    "text.parse_math": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "grid.color": "#E5E5E5",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 3.0,
    "image.cmap": "cividis",
    "savefig.dpi": 300,
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw in the package's style inside the block; the user's rcParams return after it.

    Example:
        >>> from matplotlib import pyplot
        >>> with paper_style():
        ...     pyplot.rcParams["savefig.dpi"]
        300.0
    """
    from matplotlib import pyplot
    from matplotlib.rcsetup import cycler

    # This loads the backend. A notebook's sets rcParams, which leaving the block would undo.
    pyplot.draw_if_interactive()
    with pyplot.rc_context({**_SETTINGS, "axes.prop_cycle": cycler(color=PALETTE)}):
        yield


@contextmanager
def styled_axes(
    ax: "Axes | None" = None, *, size: tuple[float, float] | None = None
) -> Iterator["Axes"]:
    """`paper_style` with axes to draw on: `ax`, or those of a new figure of `size` inches.

    A new figure belongs to pyplot, so that notebooks and `plt.show()` display it.

    Args:
        ax: The caller's axes, or None.
        size: The width and height of a new figure.

    Example:
        >>> with styled_axes(size=(4, 3)) as ax:
        ...     (line,) = ax.plot([0, 1], [0, 1])
        >>> line.get_color()
        '#0072B2'
    """
    from matplotlib import pyplot

    with paper_style():
        yield pyplot.subplots(figsize=size)[1] if ax is None else ax


def plain_label(label: object) -> str:
    """`label` as matplotlib text that shows as it is: on one line, cut at 60 characters.

    Args:
        label: Anything that has a text form.

    Example:
        >>> print(plain_label("$5 dose"))
        \\$5 dose
    """
    text = printable(str(label))
    if len(text) > _LABEL_LENGTH:
        text = text[: _LABEL_LENGTH - 1] + "…"
    # A legend leaves out a label that starts with an underscore.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def check_figure_path(path: str | os.PathLike[str] | None) -> None:
    """Raise `InputError` if a figure could not be saved to `path`. None passes.

    Args:
        path: The file that a command is going to write.

    Example:
        >>> check_figure_path("forest.png")
    """
    if path is None:
        return
    file = Path(path).expanduser()
    if file.suffix.lower() not in _FORMATS:
        problem = f"the name must end in one of {', '.join(_FORMATS)}"
    elif not os.path.isdir(file.parent):
        problem = f"there is no folder {file.parent}"
    elif os.path.isdir(file):
        problem = "it is a folder"
    elif not os.access(file if os.path.exists(file) else file.parent, os.W_OK):
        problem = "permission denied"
    else:
        return
    raise InputError(f"cannot save the figure to {os.fspath(path)}: {problem}")


def save_figure(figure: "Axes | Figure", path: str | os.PathLike[str]) -> None:
    """Save a figure, or the one that holds the given axes, at print quality, and close it.

    Args:
        figure: A figure, or axes.
        path: The file. Its ending decides the format.

    Example:
        >>> with styled_axes() as ax:
        ...     save_figure(ax, "empty.png")
    """
    from matplotlib import pyplot

    check_figure_path(path)
    whole: Any = figure.figure.figure  # type: ignore[union-attr]
    try:
        with paper_style():
            whole.savefig(Path(path).expanduser())
    except OSError as error:
        raise InputError(f"cannot save the figure to {os.fspath(path)}: {error.strerror}") from None
    finally:
        pyplot.close(whole)
