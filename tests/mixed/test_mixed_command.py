"""`jaxlik mixed`, and the figures."""

import json

import numpy as np
import pytest
from matplotlib import pyplot
from mixed_cases import BEETS, CASES, FILES, analysed

from jaxlik import plots
from jaxlik.display import strict_json

FORMULA = CASES["beets"][1]
COMMAND = ("mixed", FILES / "beets.csv", "--formula", FORMULA)


@pytest.mark.slow
def test_the_json_is_the_result_s_dictionary(cli):
    printed, result = cli(*COMMAND, "--json").json, analysed("beets")
    assert printed == json.loads(json.dumps(strict_json(result.to_dict())))
    assert (printed["recommended"], printed["groups"]) == ("rstar_reml", {"block:harvest": 6})
    row = printed["coefficients"]["harvest[T.harv2]"]["kenward_roger"]
    assert row["pvalue"] == result.to_frame().loc["harvest[T.harv2]", "kenward_roger"].pvalue


def test_the_print_out_leads_with_the_terms_and_has_what_was_asked_for(cli, tmp_path):
    files = [tmp_path / "estimates.png", tmp_path / "residuals.pdf"]
    outcome = cli(
        *(*COMMAND, "--means", "sow", "--pairs", "harvest", "--at", "sow=sow1,sow5"),
        *("--contrast", "late = sow[T.sow5] - sow[T.sow4]", "--random-effects", "--details"),
        "--no-intervals",
        *("--plot", files[0], "--plot-residuals", files[1]),
    )
    titles = [block.split("\n")[0] for block in outcome.out.split("\n\n")]
    starts = [
        "The answer",
        "Coefficients",
        "Marginal means of sow, averaged over block and harvest",
    ]
    starts += ["Differences of harvest", "Contrasts", "Variances", "sugpct ~", "Predicted effects"]
    starts += ["Each term", "Each coefficient"]
    assert [title[: len(start)] for title, start in zip(titles, starts, strict=False)] == starts
    assert "sow = sow5" in outcome.out
    assert "sow = sow4" not in outcome.out
    assert outcome.err.count("\n") == 1
    assert all(file.stat().st_size > 5000 for file in files)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--formula", "sugar ~ (1 | block)"), "sugar"),
        (("--formula", "sow ~ (1 | block)"), "row 2"),
        (("--formula", FORMULA, "--where", "block=block1"), "block has one level only"),
        (("--formula", FORMULA, "--means", "sow", "--at", "block"), "--at takes COLUMN=VALUE"),
        (("--formula", FORMULA, "--level", "95"), "level"),
        (("--formula", FORMULA, "--plot-residuals", "figure.doc"), "cannot save the figure"),
        ((), "--formula"),
    ],
)
def test_bad_input_gives_one_line(cli, arguments, message):
    outcome = cli(*COMMAND[:2], *arguments)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


def test_a_missing_value_is_an_error_unless_its_row_may_be_dropped(cli, tmp_path):
    file = tmp_path / "beets.csv"
    text = BEETS.to_csv(index=False, sep=";", decimal=",")
    file.write_text(f"{text}harv1;block1;sow1;100;NA\n", encoding="utf-8-sig")
    refused = cli("mixed", file, "--formula", FORMULA)
    assert (refused.code, "row 32" in refused.err) == (2, True)
    outcome = cli("mixed", file, "--formula", FORMULA, "--drop-missing", "--no-intervals", "--json")
    assert "Left out 1 of 31 rows for a missing 'sugpct': row 32." in outcome.err
    assert (outcome.json["rows"], outcome.json["dropped"]) == (30, ["32"])
    assert outcome.json["loglik"] == pytest.approx(analysed("beets").loglik)


def test_the_figure_of_the_estimates_draws_the_recommended_limits():
    result = analysed("beets")
    figure = plots.mixed_estimates_plot(result)
    panels = {ax.get_title("left"): ax for ax in figure.axes}
    row = result.coefficients["harvest[T.harv2]"]["rstar_reml"]
    (line,) = panels["Coefficient of harvest"].collections[0].get_segments()
    np.testing.assert_allclose(line[:, 0], [row.lower, row.upper])
    residual = panels["Standard deviations"].collections[0].get_segments()[1]
    np.testing.assert_allclose(residual[1, 0] ** 2, result.intervals["sigma2"]["upper"])
    texts = [text for ax in figure.axes for text in (*ax.texts, *ax.get_yticklabels())]
    assert all(
        figure.bbox.containsx(x) for each in texts for x in each.get_window_extent().intervalx
    )
    pyplot.close(figure)


def test_the_figure_of_the_residuals_has_a_point_for_each_row():
    result = analysed("beets")
    figure = plots.mixed_residuals_plot(result)
    fitted, standardised = figure.axes[0].lines[0].get_data()
    residuals = standardised * result.estimates["sigma2"] ** 0.5
    np.testing.assert_allclose(fitted + residuals, BEETS.sugpct)
    assert len(figure.axes[2].lines[-1].get_xdata()) == 6
    pyplot.close(figure)
