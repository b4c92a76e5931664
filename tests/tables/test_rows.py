"""Choosing rows, leaving out incomplete ones, and files that hold other data."""

import warnings

import pytest

from jaxlik import InputError, JaxlikWarning
from jaxlik.tables import DataTable
from jaxlik.toolkit import warn
from jaxlik.toolkit.commands.data import offer, read_studies

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

TRIALS = """study,outcome,year,table,age>65,y,v
A,Death,1990,1.1,yes,0.1,1
B,stroke,2000.0,1.10,no,NA,2
C,Death,2010,2,no,0.3,3
D,,2000,2,yes,0.4,
"""


@pytest.mark.parametrize(
    ("where", "labels"),
    [
        ("outcome=Death", "AC"),
        (" Outcome == 'death' ", "AC"),
        ("outcome!=Death", "BD"),
        ("outcome=NA", "D"),
        ("outcome=stroke|Death", "ABC"),
        ("year=2000", "BD"),
        ("year>=2000", "BCD"),
        ("table=1.10", "B"),
        ("age>65=yes", "AD"),
        (["year<2010", "#5=no"], "B"),
    ],
)
def test_where(read, where, labels):
    assert read(TRIALS, where=where).labels == tuple(labels)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("outcome", "takes COLUMN=VALUE"),
        ("result=Death", "no column 'result'"),
        ("outcome=cure", "no row with outcome=cure; .* are 'Death', 'stroke', ''"),
        (["year>2000", "outcome=stroke"], "among those with year>2000"),
        ("year>recent", "needs a number"),
        ("outcome>1", "row 2, column 'outcome': 'Death' is not a number"),
        ({"outcome": "Death"}, "where must be text"),
    ],
)
def test_bad_where(read, where, message):
    with pytest.raises(InputError, match=message):
        read(TRIALS, where=where)


def test_where_names_the_rows_that_it_cannot_judge(read):
    with pytest.warns(JaxlikWarning, match=r"left out row 3 \(B\), where 'y' is missing"):
        assert read(TRIALS, where="y>0.2").labels == ("C", "D")


def test_chosen_rows_keep_their_numbers_and_the_whole_files_decimal_mark(read):
    table = read("g;y;v\n1;0,5;1\n2;1,234;1\n", where="g=2")
    assert (table.lines, table.labels, table.effects().y[0]) == ((3,), ("2",), 1.234)


def test_only_the_columns_in_use_make_a_row_incomplete(read):
    table = read(TRIALS)
    with pytest.raises(InputError, match=r"row 3, column 'y'.*--drop-missing"):
        table.effects()
    with pytest.warns(JaxlikWarning, match=r"2 of 4 rows .* 'y' or 'v': rows 3 \(B\), 5 \(D\)"):
        frame, effects = table.drop_missing(lambda t: (t.frame(["year"]), t.effects()))
    assert (list(frame["year"]), list(effects.v), table.labels) == (
        [1990, 2010],
        [1, 3],
        ("A", "C"),
    )
    assert len(read(TRIALS).drop_missing(lambda t: t.numbers("year"))) == 4


def test_text_is_no_missing_value_and_some_row_must_be_left(read):
    with pytest.raises(InputError, match=r"'n\.s\.' is not a number"):
        read("y,v\nNA,1\nn.s.,1\n").drop_missing(DataTable.effects)
    with pytest.raises(InputError, match="no complete row: each lacks 'y' or 'v'"):
        read("y,v\nNA,1\n1,NA\n").drop_missing(DataTable.effects)


def test_an_analysis_warns_at_once_but_bad_input_stands_alone(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text(TRIALS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with (
            pytest.raises(InputError),
            read_studies(str(path), DataTable.effects, drop_missing=True),
        ):
            raise InputError("too few studies")
        assert (caught, capsys.readouterr().err) == ([], "")
        with read_studies(str(path), DataTable.effects, drop_missing=True):
            warn("no workers")
            assert "left out 2 of 4" in str(caught[0].message)
            assert str(caught[1].message) == "no workers"
            assert capsys.readouterr().err.startswith("Read 2 rows")


def test_a_repeated_author_is_told_apart_by_the_year(read):
    table = read("author,year,y,v\nA,1990,1,1\nA,1991,1,1\nB,1990,1,1\n")
    assert table.labels == ("A 1990", "A 1991", "B")
    assert read("study,year,y,v\n7,1990,1,1\n7,1991,1,1\n").labels == ("7", "7")


def test_empty_arms_pass_only_if_asked_for(read):
    table = read("x1,n1,x2,n2\n0,0,4,12\n")
    assert table.counts(family="binomial", empty_arms=True).n1[0] == 0
    for content in ("x1,n1,x2,n2\n1,0,4,12\n", "x1,t1,x2,t2\n1,0,4,12\n"):
        with pytest.raises(InputError, match="'0' must be above 0"):
            read(content).counts(empty_arms=True)


@pytest.mark.parametrize(
    ("content", "seems"),
    [
        ("n1i,m1i,sd1i,n2i,m2i,sd2i\n9,1,1,9,2,1", "means and standard deviations"),
        ("n.e,mean.e,sd.e,n.c,mean.c,sd.c\n9,1,1,9,2,1", "means and standard deviations"),
        ("study,ni,ri\nA,20,0.3", "correlations"),
        ("study,xi,ni\nA,2,30", "events in one arm"),
        ("study,event,time\nA,2,30", "events and exposure in one arm"),
        ("study,trt,xi,ni\nA,a,2,30\nA,b,3,30", "one row for each arm"),
        ("treat1,treat2,lnOR,selnOR\na,b,1,1", "comparisons among several treatments"),
        ("study,Odds ratio,SE\nA,1.5,0.2", "ratios, which are pooled on the log scale"),
        ("trial,OmE,V\nA,1,2", "observed minus expected"),
    ],
)
def test_other_contents_are_named(read, content, seems):
    for ask in (lambda t: getattr(t, t.layout("effects", "counts"))(), DataTable.effects):
        with pytest.raises(InputError, match=f"seems to hold {seems}") as caught:
            ask(read(content))
        assert "y=COLUMN" not in str(caught.value)


def test_the_command_that_takes_a_file_is_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("eta.obs,xi.obs,var.eta,cov.etaxi,var.xi\n1,2,1,0,1\n")
    offer("arm_estimates", "jaxlik control-rate")
    with (
        pytest.raises(InputError, match="both arms' estimates; use `jaxlik control-rate`"),
        read_studies(str(path), DataTable.counts),
    ):
        pass


def test_ratios_named_as_effects_draw_a_warning(read):
    with pytest.warns(JaxlikWarning, match="'OR' seems to hold ratios, not their logs"):
        read("OR,se\n1.5,0.2\n", columns={"y": "OR"}).effects()
    assert read("OR,se\n-0.5,0.2\n", columns={"y": "OR"}).effects().y[0] == -0.5


SPELLINGS = "study,outcome,dose\nA,PAIN,0.5\nB,pain,0.50\nC,sleep,1\nD,pain,0.5\n"


@pytest.mark.parametrize(
    ("where", "labels"),
    [("outcome=pain", "ABD"), ("outcome=Pain", "ABD"), ("outcome!=PAIN", "C")],
)
def test_where_takes_every_letter_case_and_says_so(read, where, labels):
    with pytest.warns(JaxlikWarning, match="took 'PAIN', 'pain' as one value"):
        assert read(SPELLINGS, where=where).labels == tuple(labels)


def test_where_can_tell_spellings_apart(read):
    assert read(SPELLINGS, where="outcome='pain'").labels == ("B", "D")
    with pytest.warns(JaxlikWarning, match=r"took '0\.50' to differ from 0\.5"):
        assert read(SPELLINGS, where="dose=0.5").labels == ("A", "D")
