"""The field's column names, explicit mappings, and the checks of values."""

import numpy as np
import pytest

from jaxlik import InputError, JaxlikWarning
from jaxlik.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

SIX = "eta.obs,xi.obs,var.eta,cov.etaxi,cov.etaxi,var.xi"


def first_row(counts):
    arrays = (counts.x1, counts.n1, counts.x2, counts.n2)
    return [array[0] for array in arrays if array is not None]


@pytest.mark.parametrize(
    ("content", "asked", "family"),
    [
        ("x1,n1,x2,n2\n4,20,7,30", None, None),
        ("x1,n1,x2,n2\n4,20,7,30", "poisson", "poisson"),
        ("ai,bi,ci,di\n4,16,7,23", None, "binomial"),
        ("tpos,tneg,cpos,cneg\n4,16,7,23", None, "binomial"),
        ("ai,ci,n1i,n2i\n4,7,20,30", None, "binomial"),
        ("ai,bi,ci,di,n1i,n2i\n4,16,7,23,20,30", None, "binomial"),
        ("x1i,t1i,x2i,t2i\n4,20,7,30", None, "poisson"),
        ("x1i,n1i,t1i,x2i,n2i,t2i\n4,9,20,7,9,30", None, "poisson"),
        ("x1i,t1i,n1i,x2i,t2i,n2i\n4,9,20,7,9,30", "binomial", "binomial"),
        ("Event E,N_e,event.c,n.c\n4,20,7,30", None, "binomial"),
        ("event.e,n.e,event.c,n.c\n4,20,7,30", "poisson", "poisson"),
        ("event.e,time.e,event.c,time.c\n4,20,7,30", None, "poisson"),
    ],
)
def test_count_layouts(read, content, asked, family):
    counts = read(content).counts(family=asked)
    assert (first_row(counts), counts.family) == ([4, 20, 7, 30], family)


@pytest.mark.parametrize(
    ("content", "family"),
    [("x1,n1\n4,20", None), ("xi,mi\n4,16", "binomial"), ("event,time\n4,20", "poisson")],
)
def test_single_rates(read, content, family):
    counts = read(content).counts(arms=None)
    assert (first_row(counts), counts.family) == ([4, 20], family)


@pytest.mark.parametrize(
    ("content", "family", "message"),
    [
        ("x1,n1,x2,n2\n-1,20,7,30", None, "row 2, column 'x1': '-1' is negative"),
        ("x1,n1,x2,n2\n1.5,20,7,30", None, "'x1': '1.5' is not a whole number"),
        ("x1,n1,x2,n2\n1,20,7,0", None, "'n2': '0' must be above 0"),
        ("x1,n1,x2,n2\n1,20,NA,9", None, "'x2': 'NA' is a missing value"),
        ("x1,n1,x2,n2\n1,Inf,7,9", None, "'n1': 'Inf' is not finite"),
        ("x1,n1,x2,n2\n1,1e999,7,9", None, "'n1': '1e999' is not finite"),
        ("x1,n1,x2,n2\n1,9,1,9\n1,20,31,30", "binomial", "row 3, column 'x2': '31' events exceed"),
        ("x1,n1,x2,n2\n1,20.5,7,30", "binomial", "'20.5' is not a whole.*--family poisson"),
        ("ai,bi,ci,di\n0,0,7,30", None, "'bi': '0' with no events leaves the arm empty"),
        ("ai,bi,ci,di,n1i,n2i\n4,15,7,23,20,30", None, "'15' is not 'n1i' minus 'ai'"),
        ("ai,bi,ci,di\n4,16,7,23", "poisson", "'bi' holds non-events"),
        ("x1i,t1i,x2i,t2i\n4,20,7,30", "binomial", "'t1i' holds exposures"),
        ("x1i,t1i,x2i,n2i\n4,20,7,30", None, "one counts participants and the other exposure"),
        ("x1,ai,n1,x2,n2\n4,5,20,7,30", None, "'x1' .#1. and 'ai' .#2. could both be x1"),
        ("x1,n1,t1,x2,n2,t2\n4,20,9,7,30,9", None, "'n1' .#2. and 't1' .#3. could both be n1"),
        ("x1,n1,x2\n4,20,7", None, "no column for n2"),
        ("events,n,events_c,n_c\n4,20,7,30", None, "no column for x1"),
        ("x1 (%),n1,x2,n2\n4,20,7,30", None, "no column for x1"),
    ],
)
def test_bad_counts(read, content, family, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(content).counts(family=family, arms=None)


def test_examples():
    hoes, bcg = read_table("example:hoes"), read_table("example:bcg")
    # The first rows of Guolo's Table 1 and of metadat's dat.bcg.
    assert (len(hoes), first_row(hoes.counts())) == (12, [10, 595.2, 21, 640.2])
    assert (len(bcg), first_row(bcg.counts())) == (13, [4, 123, 11, 139])
    assert bcg.numbers("ablat")[0] == 44
    assert hoes.counts(default_family="binomial").family == "poisson"
    assert bcg.counts().family == "binomial"


def test_mapping(read):
    content = "Title\nName,Events,Total,Events,Total\nA,4,20,7,30\n"
    table = read(content, columns={"x1": "#2", "n1": "#3", "x2": "#4", "n2": "#5"})
    assert (first_row(table.counts()), table.labels) == ([4, 20, 7, 30], ("A",))
    with pytest.raises(InputError, match="could both be Events"):
        read(content, columns={"x1": "Events"})
    with pytest.raises(InputError, match="no column 'Deaths': its columns are 'Name', "):
        read(content, columns={"x1": "Deaths"})

    plain = "x1,n1,x2,n2\n4,20,7,30"
    swapped = read(plain, columns={"x1": "x2", "n1": "n2", "x2": "x1", "n2": "n1"})
    assert first_row(swapped.counts()) == [7, 30, 4, 20]
    assert swapped.used == {"x1": "x2", "n1": "n2", "x2": "x1", "n2": "n1"}
    with pytest.raises(InputError, match="'x1' two meanings"):
        read(plain, columns={"x1": "x1", "x2": "x1"}).counts()


def test_a_file_without_a_header_keeps_its_first_row(read):
    content = "Smith,UK,random,0.5,0.1\nJones,US,random,0.7,0.2\n"
    for columns in ({"y": "#4", "v": "#5"}, ["study", "land", "design", "y", "v"]):
        assert list(read(content, columns=columns).effects().y) == [0.5, 0.7]
    with pytest.raises(InputError, match=r"lists 2 names, but .* has 5 columns"):
        read(content, columns=["y", "v"])


@pytest.mark.parametrize("repeat", ["cov.etaxi", "cov.etaxi.1", "cov.etaxi...5"])
def test_six_columns(read, repeat):
    table = read(f",eta.obs,xi.obs,var.eta,cov.etaxi,{repeat},var.xi\n1,-4,-3,0.5,0.1,0.10,0.25\n")
    assert table.layout("counts", "arm_estimates") == "arm_estimates"
    estimates = table.arm_estimates()
    assert (estimates.eta[0], estimates.xi[0]) == (-4, -3)
    assert estimates.cov.tolist() == [[[0.5, 0.1], [0.1, 0.25]]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,0.5,0.1,0.2,0.25", "'0.2' differs from the covariance in column #4"),
        ("1,2,1,-2,-2,4", "not positive definite"),
        ("1,2,0,0,0,4", "'var.eta': '0' must be above 0"),
    ],
)
def test_bad_covariance(read, row, message):
    with pytest.raises(InputError, match=f"row 2.*{message}"):
        read(f"{SIX}\n{row}\n").arm_estimates()


@pytest.mark.parametrize("header", ["", "V1,V2,V3,V4,V5,V6\n"])
def test_six_unknown_columns_are_not_guessed(read, header):
    content = header + "-4,-3,0.5,0,0,0.25\n-2,-1,0.5,0,0,0.25\n"
    with pytest.raises(InputError, match=f"--columns {SIX}"):
        read(content).layout("arm_estimates", "counts")
    assert list(read(content, columns=SIX.split(",")).arm_estimates().eta) == [-4, -2]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("yi,vi,sei\n-1,0.25,0.5", {}),
        ("TE,seTE,effect\n-1,0.5,fixed", {}),
        ("yi,vi\n-1,0.25", {"effect": "y", "variance": "v"}),
        ("y,v,logRR,s\n9,9,-1,0.5", {"effect": "logrr", "se": "s"}),
    ],
)
def test_effects(read, content, options):
    effects = read(content).effects(**options)
    assert (effects.y[0], effects.v[0]) == (-1, 0.25)


def test_missing_and_bad_effects(read):
    table = read("y,v\n1,2\nNA,0\n,\n3,4\n")
    np.testing.assert_array_equal(table.effects(missing=True).v, [2, np.nan, 4])
    with pytest.raises(InputError, match="row 3, column 'y': 'NA' is a missing value"):
        table.effects()
    with pytest.raises(InputError, match="'v': 'NA' is a missing value beside an effect"):
        read("y,v\n1,NA\n").effects(missing=True)
    with pytest.raises(InputError, match="'se': '-2' must be above 0"):
        read("y,se\n1,-2\n").effects()
    with pytest.raises(InputError, match="row 3: 'Overall' looks like a summary"):
        read("study,y,v\nA,1,2\nOverall,1,2\n").effects()


def test_a_mapping_decides_between_layouts(read):
    content = "yi,vi,ai,bi,ci,dead\n1,2,3,4,5,6\n"
    assert read(content).layout("effects", "counts") == "effects"
    assert read(content, columns={"di": "dead"}).layout("effects", "counts") == "counts"


def test_frame(read):
    table = read("y;Mean age;design;dose;year\n1;50,5;open;10;1990\n2;NA;Blind;2;199O\n")
    frame = table.frame(["mean_age", "design", "dose"], factors=["dose"], missing=["mean_age"])
    np.testing.assert_array_equal(frame["mean_age"], [50.5, np.nan])
    assert list(frame["design"]) == ["open", "Blind"]
    assert list(frame["dose"].cat.categories) == ["2", "10"]
    with pytest.raises(InputError, match="row 3, column 'year': '199O' is not a number"):
        table.frame(["year"])
    with pytest.raises(InputError, match="row 3, column 'Mean age': 'NA' is a missing"):
        table.frame(["mean_age"], factors=["mean_age"])
    with pytest.warns(JaxlikWarning, match="'open' and 'Open' were read as different levels"):
        read("y,design\n1,open\n2,Open\n").frame(["design"])
    with pytest.warns(JaxlikWarning, match="mixes text and numbers"):
        read("y,dose\n1,<5\n2,<5\n3,7\n").frame(["dose"])
