import html

import matplotlib
import pytest
from matplotlib import pyplot

from jaxlik import InputError
from jaxlik.toolkit.figures.style import check_figure_path, plain_label, save_figure, styled_axes


def test_the_users_settings_and_axes_are_kept(tmp_path):
    own = pyplot.subplots()[1]
    before = dict(matplotlib.rcParams)
    with styled_axes(own) as ax:
        assert ax is own
    with styled_axes(size=(2, 1)) as ax:
        assert not ax.spines["top"].get_visible()
    save_figure(ax, tmp_path / "a.PNG")
    assert dict(matplotlib.rcParams) == before
    assert pyplot.imread(tmp_path / "a.PNG").shape[:2] == (300, 600)
    assert not pyplot.fignum_exists(ax.figure.number)
    pyplot.close(own.figure)


def test_labels_are_drawn_as_they_are(tmp_path):
    labels = ["$5 to $10", r"$\nonsense{$", r"a\$b", "_first", "<b>&"]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        with styled_axes() as ax:
            for label in labels:
                ax.plot([0, 1], label=plain_label(label))
            ax.legend()
        save_figure(ax, tmp_path / "a.svg")
    drawn = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert all(f"{html.escape(label)}</text>" in drawn for label in labels)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.txt", "must end in"),
        ("a", "must end in"),
        ("b/a.png", "no folder"),
        ("c.pdf", "a folder"),
    ],
)
def test_bad_figure_paths(tmp_path, name, message):
    (tmp_path / "c.pdf").mkdir()
    with pytest.raises(InputError, match=message):
        check_figure_path(tmp_path / name)
