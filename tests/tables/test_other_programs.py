"""The files of Cochrane's programs, Stata, LibreOffice, SPSS and R.

The trials in exports/ are made up, in the layouts that RevMan Web and RevMan 5 export.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxlik import InputError, JaxlikWarning

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

WEB, REVMAN = (
    (Path(__file__).parent / "exports" / name).read_text()
    for name in ("cochrane_rows.csv", "revman5.csv")
)
DEATHS = [[12, 5, 30], [120, 60, 410], [20, 9, 28], [118, 62, 400]]
MORE_OUTCOMES = """1,2,0,Pain,CON,IV,Mean Difference,,,,165,,,,162,-0.5,0.1,100,
1,2,1,Adults,,,,,,,120,,,,118,-0.8,0.2,60,
1,2,1,A,,,,0,3.1,1.2,120,0,3.9,1.4,118,-0.8,0.2,60,1990
1,2,2,Children,CON,IV,Mean Difference,,,,45,,,,44,-0.2,0.2,40,
1,2,2,D,,,,0,2.8,1.0,45,0,3.0,1.1,44,-0.2,0.2,40,
2,0,0,Another drug,,,,,,,,,,,,,,,
2,1,0,Survival,IV,IV,Hazard Ratio,,,,0,,,,0,0.9,0.1,100,
2,1,0,E,,,,0,0,0,0,0,0,0,0,0.5,0.3,50,2001
2,1,0,F,,,,0,0,0,0,0,0,0,0,2.0,0.2,50,2002
"""


def arms(table):
    counts = table.counts()
    return np.array([counts.x1, counts.n1, counts.x2, counts.n2]).tolist()


@pytest.mark.parametrize(
    ("content", "where"),
    [
        (WEB, "Analysis number=1"),
        (WEB, "Analysis name=Deaths"),
        (WEB.replace(",", ";").replace(".", ","), "Analysis number=1"),
        (REVMAN, None),
        (REVMAN.replace("\n1,1,0,", "\n1.0,1.0,0.0,"), None),
        (REVMAN + MORE_OUTCOMES, ["Comparison Number=1", "Outcome Number=1"]),
        ("\n".join(np.delete(REVMAN.splitlines(), [1, 2])), None),
    ],
    ids=range(7),
)
def test_an_export_gives_its_studies_counts(read, content, where):
    table = read(content, where=where)
    assert table.layout("effects", "counts") == "counts"
    assert (arms(table), table.labels, table.counts().family) == (DEATHS, tuple("ABC"), "binomial")


def test_several_analyses_are_listed_even_if_columns_are_named(read):
    for columns in (None, {"x1": "Experimental cases", "n1": "Experimental N"}):
        with pytest.raises(InputError, match=r'Deaths.*1\.2 Pain score.*"Analysis number=1"$'):
            read(WEB, columns=columns)
    with pytest.raises(InputError, match=r"3 analyses.*Survival.*Comparison Number=1\" --where"):
        read(REVMAN + MORE_OUTCOMES)


@pytest.mark.parametrize(
    ("content", "where", "events"),
    [
        (WEB, "Analysis number=2", "Experimental cases"),
        (REVMAN + MORE_OUTCOMES, "Outcome Number=2", "Events 1"),
    ],
    ids=["web", "5"],
)
def test_a_continuous_outcome_is_no_table_of_zeros(read, content, where, events):
    table = read(content, where=where)
    means = table.means()
    assert (table.labels, list(means.m1), list(means.sd2)) == (("A", "D"), [3.1, 2.8], [1.4, 1.1])
    with pytest.raises(InputError, match="seems to hold means"):
        table.counts()
    with pytest.raises(InputError, match=f"holds means, so '{events}' is empty or 0"):
        read(content, where=where, columns={"x1": events})


def test_ratios_are_never_pooled_as_they_stand(read):
    survival = read(REVMAN + MORE_OUTCOMES, where="Comparison Number=2")
    assert survival.effects().y == pytest.approx(np.log([0.5, 2]))
    assert "log of each Hazard Ratio" in survival.part
    for content, where, mapping in (
        (REVMAN, None, {"y": "Effect Estimate", "se": "SE"}),
        (WEB, "Analysis number=1", {"y": "Mean", "v": "Weight"}),
    ):
        with pytest.raises(InputError, match="ratios, not their logs"):
            read(content, where=where, columns=mapping).effects()


def test_the_other_types_of_data_and_a_study_split_between_subgroups(read):
    content = """Analysis number,Analysis name,Applicability,Study,GIV Mean,GIV SE,O-E,Variance
1,Rate,SUBGROUP_ONLY,A,0.1,0.7,0,0
1,Rate,OVERALL_ONLY,A,0.2,0.5,0,0
2,Survival,SUBGROUP_AND_OVERALL,A,0,0,-2,8
"""
    with pytest.warns(JaxlikWarning, match=r"left out row 2 \(A\)"):
        assert vars(read(content, where="#1=1").effects()) == {"y": [0.2], "v": [0.25]}
    assert vars(read(content, where="#1=2").effects()) == {"y": [-0.25], "v": [0.125]}


@pytest.mark.parametrize("version", [114, 118])
def test_stata(read, version):
    frame = pd.DataFrame(
        {"study": ["A", "B"], "y": np.float32([0.1, np.nan]), "v": np.int8([1, 2])}
    ).assign(arm=pd.Categorical(["low", "high"]))
    frame.to_stata(stream := io.BytesIO(), write_index=False, version=version)
    assert vars(read(stream.getvalue(), where="arm=low").effects()) == {"y": [0.1], "v": [1]}
    with pytest.raises(InputError, match="row 2, column 'y': the empty cell is a missing"):
        read(stream.getvalue()).effects()
    with pytest.raises(InputError, match="cannot be read as a Stata file"):
        read(stream.getvalue()[:200])


def ods(far_sheet):
    def row(*cells, repeats=1):
        body = "".join(
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p>'
            "</table:table-cell>"
            if isinstance(cell, str)
            else f'<table:table-cell office:value-type="float" office:value="{cell}"/>'
            for cell in cells
        )
        return f'<table:table-row table:number-rows-repeated="{repeats}">{body}</table:table-row>'

    sheets = {"data": row("y", "v") + row(1.234, 2, repeats=2), "notes": ""}
    sheets[far_sheet] += row(repeats=1_000_000) + row(*range(30))
    tables = "".join(f'<table:table table:name="{k}">{v}</table:table>' for k, v in sheets.items())
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")
    return stream.getvalue()


def test_ods(read):
    assert list(read(ods("notes"), sheet="data").effects().y) == [1.234, 1.234]
    with pytest.raises(InputError, match="sheet 'data', is too large: 30,000,120 cells"):
        read(ods("data"), sheet="data")


def test_faults_outside_the_columns_and_the_sheet_in_use_do_no_harm(read):
    book = openpyxl.Workbook()
    for row in (["y", "v", "seen"], [1, 2, 1e12], [3, 4, -1e15]):
        book.active.append(row)
    book.active["C2"].number_format, book.active["C3"].number_format = "[h]:mm", "yyyy-mm-dd"
    hidden = book.create_sheet("old")
    hidden.sheet_state, hidden["Z1000000"] = "hidden", "x"
    book.save(stream := io.BytesIO())
    assert list(read(stream.getvalue()).effects().v) == [2, 4]
    with pytest.raises(InputError, match="sheet 'old', is too large"):
        read(stream.getvalue(), sheet="old")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS\0\0", "an SPSS file; export it as CSV"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04"), r"an R file.*write\.csv\(readRDS"),
        (bz2.compress(b"RDX2\nX\n\0\0\0\x02"), r"an R workspace.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\x03"), "an R workspace"),
    ],
    ids=range(4),
)
def test_formats_that_are_not_read_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
