"""Effects from means, correlations and single arms, as the command reads them."""

import io

import numpy as np
import pytest

import jaxlik as jl
from jaxlik.plugins import meta
from jaxlik.plugins.meta.command_input import StudyReader
from jaxlik.plugins.meta.formula import ModelFormula
from jaxlik.tables import read_table

MEANS = "mean.e sd.e n.e mean.c sd.c n.c"
IN_META = {"md": MEANS, "smd": MEANS, "rom": MEANS}
IN_META |= {"zcor": "cor n", "plo": "event n", "irln": "event time"}


@pytest.mark.parametrize("measure", IN_META)
def test_effects_match_escalc_under_both_packages_names(measure, measures, write):
    data, expected = measures[measure]["data"], measures[measure]["effects"]
    reader = StudyReader(ModelFormula("y ~ 1"), measure.upper(), None, {}, {})
    for names in (data, IN_META[measure].split()):
        studies = reader.read(read_table(write(dict(zip(names, data.values(), strict=True)))))
        assert studies.y[:, 0] == pytest.approx(expected["y"], rel=1e-12)
        assert studies.v[:, 0] == pytest.approx(expected["v"], rel=1e-12)


def test_a_single_arms_correction_is_said():
    studies = meta.from_one_arm([0, 3, 9], [8, 9, 9], labels="ABC")
    assert studies.warnings == ("Zero cells: 0.5 was added to both counts of studies A, C.",)


def test_means_keep_their_invariances():
    rng = np.random.default_rng(0)
    (m1, sd1, m2, sd2), (n1, n2) = rng.uniform(1, 5, (4, 20)), rng.integers(2, 10**6, (2, 20))
    for measure, shift in (("smd", 3), ("rom", 0)):
        plain = meta.from_means(m1, sd1, n1, m2, sd2, n2, measure=measure)
        arms = (7 * m2 + shift, 7 * sd2, n2, 7 * m1 + shift, 7 * sd1, n1)
        swapped = meta.from_means(*arms, measure=measure)
        assert np.hstack([-swapped.y, swapped.v]) == pytest.approx(np.hstack([plain.y, plain.v]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: meta.from_means([1], [-1], [5], [1], [1], [5]), "cannot be negative"),
        (lambda: meta.from_means([1], [0], [5], [2], [0], [5]), "no variance"),
        (lambda: meta.from_means([1], [1], [0], [2], [1], [5]), "at least one observation"),
        (lambda: meta.from_means([-1], [1], [5], [2], [1], [5], measure="rom"), "of one sign"),
        (lambda: meta.from_means([1], [1], [1], [2], [1], [2], measure="smd"), "four observ"),
        (lambda: meta.from_correlations([0.2, 1], [9, 9]), r"study 2: r is 1\.0"),
        (lambda: meta.from_correlations([0.2], [3]), "more than 3"),
        (lambda: meta.from_one_arm([0], [3], correction=0), "needs a correction"),
        (lambda: read_table(io.StringIO("r,n\n12,30")).correlations(), "'12' is not a correl"),
    ],
)
def test_bad_summaries(make, message):
    with pytest.raises(jl.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            [],
            "standard deviations in two arms; use `jaxlik meta --measure md",
        ),
        (["--measure", "g"], "--measure must be one of md, smd"),
        (["--measure", "zcor"], "has no correlations"),
        (["--measure", "md", "--contrast", "or"], "--contrast does not go with --measure md"),
        (["--measure", "md", "--se", "sd1i"], "--measure is for raw data, but --se is for effects"),
        (["--measure", "md", "--seed", "1"], "--seed is for"),
    ],
)
def test_the_command_names_what_does_not_fit(options, message, cli, write, measures):
    outcome = cli("meta", write(measures["md"]["data"]), *options)
    assert (outcome.code, outcome.out, len(outcome.err.splitlines())) == (2, "", 1)
    assert message in outcome.err
