"""A file as people save it gives the clean file's numbers, or an error that names the cause."""

import datetime
import gzip
import io
import random
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxlik import InputError, JaxlikWarning
from jaxlik.tables import read_table, source

pytestmark = pytest.mark.filterwarnings("error::jaxlik.JaxlikWarning")

HEADER = "study,x1,n1,x2,n2\n"
BODY = "Müller 1990,10,595.2,21,640.2\nB,54,5635,0,1234567\n"
CLEAN = HEADER + BODY
ROWS = [["Müller 1990", 10, 595.2, 21, 640.2], ["B", 54, 5635, 0, 1234567]]
SHEET = [["study", "x1", "n1", "x2", "n2"], *ROWS]


def rows_of(table):
    counts = table.counts()
    return [
        list(row)
        for row in zip(table.labels, counts.x1, counts.n1, counts.x2, counts.n2, strict=True)
    ]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


FORMS = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " ,\xa0"),
    "comma and space": CLEAN.replace(",", ", "),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "german": "study;x1;n1;x2;n2\nMüller 1990;10;595,2;21;640,2\nB;54;5.635;0;1.234.567\n",
    "french": "study;x1;n1;x2;n2\nMüller 1990;10;595,2;21;640,2\nB;54;5\u202f635;0;1 234 567\n",
    "swiss": "study;x1;n1;x2;n2\nMüller 1990;10;595.2;21;640.2\nB;54;5’635;0;1'234'567\n",
    "english": HEADER + 'Müller 1990,10,595.2,21,640.2\nB,54,"5,635",0,"1,234,567"\n',
    "exponents": HEADER + "Müller 1990,1e1,5.952E+02,+21,640.2\nB,54.0,5635.,0,1234567\n",
    "header spelling": " Study ,X1,N 1,x_2,Ｎ２\n" + BODY,
    "title": "Trials, 2024\nx1 n1 x2 n2 y v are explained elsewhere\n\n" + CLEAN,
    "comments": "# x1 = deaths, n1 = years\n" + HEADER + "# checked, twice\n" + BODY,
    "empty rows": "\n,,,,\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "extra columns": "n2,CI,x2,n1,x1,note,study\n"
    '640.2,1 to 2,21,595.2,10,"two\nlines, 3",Müller 1990\n1234567,,0,5635,54,NA,B\n',
    "write.csv": '"","study","x1","n1","x2","n2"\n'
    '"1","Müller 1990",10,595.2,21,640.2\n"2","B",54,5635,0,1234567\n',
    "write.csv twice": "X.1,X,study,x1,n1,x2,n2\n"
    "1,1,Müller 1990,10,595.2,21,640.2\n2,2,B,54,5635,0,1234567\n",
    "labels as row names": ",x1,n1,x2,n2\n" + BODY,
    "write.table": '"study" "x1" "n1" "x2" "n2"\n'
    '"1" "Müller 1990" 10 595.2 21 640.2\n"2" "B" 54 5635 0 1234567\n',
    "write.table, labelled": '"x1" "n1" "x2" "n2"\n'
    '"Müller 1990" 10 595.2 21 640.2\n"B" 54 5635 0 1234567\n',
    "aligned": 'study  x1  n1 x2 n2\n"Müller 1990"  10 595.2 21 640.2 \n  B 54 \t5635 0 1234567\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(read, form):
    assert rows_of(read(FORMS[form])) == ROWS


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_numpy_savetxt(read, delimiter):
    stream = io.StringIO()
    np.savetxt(stream, [[0.5, 0.25], [-1, 2]], header=f"y{delimiter}v", delimiter=delimiter)
    effects = read(stream.getvalue()).effects()
    assert (list(effects.y), list(effects.v)) == ([0.5, -1], [0.25, 2])


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    for location in ("-", io.StringIO(CLEAN), io.BytesIO(workbook(data=SHEET))):
        assert rows_of(read_table(location)) == ROWS


def test_code_pages(read):
    with pytest.warns(JaxlikWarning, match="row 2.*Windows-1252.*--encoding"):
        assert rows_of(read(CLEAN.encode("cp1252"))) == ROWS
    with pytest.warns(JaxlikWarning, match="row 3"):
        assert read(CLEAN.encode().replace(b"B", b"\xe9")).labels == ("Müller 1990", "é")
    assert read("study,y,v\nŁódź,1,2\n".encode("cp1250"), encoding="cp1250").labels == ("Łódź",)


def test_what_is_left_out_or_filled_in_is_said(read):
    with pytest.warns(JaxlikWarning, match="row 5.*'Source: ours'.*footnote"):
        assert rows_of(read(CLEAN + "\nSource: ours\n")) == ROWS
    with pytest.warns(JaxlikWarning, match="row 2 .and 1 more.: fewer cells"):
        assert rows_of(read("study,x1,n1,x2,n2,note\n" + BODY)) == ROWS
    with pytest.warns(JaxlikWarning, match="row 4 is the sum"):
        assert len(read("x1,n1,x2,n2\n1,9,2,8\n2,7,1,6\n3,16,3,14\n").counts().x1) == 3


def test_rows_keep_their_numbers(read):
    assert read('Title\n\nstudy,y,v\n"a\nb",1,2\n\nc,3,4\n').lines == (4, 7)
    assert read(workbook(a=[[], ["Title"], [None, "y", "v"], [], [None, 1, 2]])).lines == (5,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (CLEAN + "C,,,,\n", "row 4, column 'x1': the empty cell is a missing"),
        (HEADER + "1,10,1,234,21,640\n2,5,2,100,3,700\n", "row 2: '640' lies beyond"),
        ("x1,n1,x2,n2\n10,1,234,21,640\n5,2,100,3,700\n", "row 2: '640' lies beyond"),
        ("study,x1,n1,x2,n2,\nA,10,1,234,21,640\n", "row 2: '640' lies beyond"),
        ("study x1 n1 x2 n2 age\nA 1 10 2 20\n", "row 2: 5 cells for 6 columns"),
        (HEADER + '"A,1,9,2,8\n"B,2,7,1,6\nC,1,5,1,5\n', "row 2: a quotation mark is left open"),
        (BODY + CLEAN, "row 1: numbers above the header in row 3"),
        (CLEAN + CLEAN, "row 4, column 'x1': 'x1' is not a number"),
        (CLEAN + "Total (95% CI),1,2,1,2\n", "row 4: .* summary"),
        (CLEAN + ",64,6230.2,21,1235207.2\n", "row 4 holds the other rows' totals"),
        (CLEAN + "#C,1,9,2,8\n", "row 4: '#C' starts with #"),
        ("0,1,2,3\n1,9,2,8\n", "row 1: replace"),
        (gzip.compress(CLEAN.encode()), "neither a text table nor"),
        (workbook(a=SHEET)[:900], "cannot be read as an Excel workbook"),
    ],
    ids=range(16),
)
def test_broken_structure(read, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(content).counts()


@pytest.mark.parametrize(
    "content",
    [
        'y,v\n"1,234",5\n',
        "y;v\n1,234;5\n",
        "y;v\n1.234;5\n",
        "y\tv\n1.234\t5\n",
        "y,v\n1.234,5\n762,5\n",
        'y,v\n"1,234",5\n0.52,5\n',
        "study;y;v\n1.1;1.234;5\n",
        "y;v;section\n1.234;5;2.1\n",
    ],
)
def test_an_open_decimal_mark_is_asked_for(read, content):
    with pytest.raises(InputError, match=r"row 2, column 'y'.*could be 1\.234 or 1234.*--decimal"):
        read(content).effects()
    first_row = "\n".join(content.splitlines()[:2])
    assert {read(first_row, decimal=mark).numbers("y")[0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("y,v\n1.234,5\n", 1.234),
        ("y;v\n1,234;0,5\n", 1.234),
        ("y;v\n1.234;0,5\n", 1234),
        ("y\tv\n−1.234\t0.500\n", -1.234),
    ],
)
def test_the_table_settles_the_decimal_mark(read, content, value):
    assert read(content).effects().y[0] == value


@pytest.mark.parametrize("cell", ["10²", "1_000", "12%", "1 2", "1,23,4", "0x10", "(4.5)", "<5"])
def test_near_numbers_are_not_numbers(read, cell):
    with pytest.raises(InputError, match=r"row 2, column 'y'.*is not a number"):
        read(f"y;v\n{cell};1\n").effects()


@pytest.mark.parametrize("group", ",.")
def test_grouped_counts(read, group):
    content = "ai\tn1i\tci\tn2i\n4\t123\t11\t139\n62\t13,598\t248\t12,867\n".replace(",", group)
    assert list(read(content).counts().n1) == [123, 13598]
    with pytest.raises(InputError, match="could be"):
        read(content.replace(f"12{group}867", "900")).counts()
    with pytest.raises(InputError, match="could be"):
        read(content).counts(family="poisson")


def test_mixed_decimal_marks(read):
    with pytest.raises(InputError, match=r"row 3.*'2,5' and '1\.5' above it"):
        read("y;v\n1.5;1\n2,5;1\n").effects()


def test_any_convention_gives_the_numbers_or_asks(read):
    generator, asked = random.Random(1), 0
    conventions = [(",", ".", ","), (";", ",", "."), (";", ",", " "), ("\t", ".", ",")]
    for _ in range(300):
        delimiter, mark, group = generator.choice([*conventions, ("\t", ",", ".")])
        digits = generator.choice([0, 1, 3, 3])
        values = [round(10 ** generator.uniform(0, 5), digits) for _ in range(4)]
        swap = str.maketrans(".,", mark + generator.choice([group, "_"]))
        a, b, c, d = (f'"{value:,.{digits}f}"'.translate(swap).replace("_", "") for value in values)
        content = f"y{delimiter}v\n{a}{delimiter}{b}\n{c}{delimiter}{d}\n"
        try:
            effects = read(content).effects()
        except InputError:
            asked += 1
            effects = read(content, decimal=mark).effects()
        assert [*effects.y, *effects.v] == values[::2] + values[1::2], content
    assert 0 < asked < 100


def test_workbook_sheets(read):
    assert rows_of(read(workbook(notes=[["About"]], data=SHEET, hidden=SHEET[:2]))) == ROWS
    two = workbook(first=SHEET[:2], second=SHEET)
    with pytest.raises(InputError, match="'first', 'second'; choose one with --sheet"):
        read(two)
    assert rows_of(read(two, sheet="Second")) == rows_of(read(two, sheet=2)) == ROWS
    with pytest.raises(InputError, match="no sheet '3'"):
        read(two, sheet=3)


def test_workbook_cells(read):
    table = read(workbook(a=[["study", "y", "v"], [1990, 1.234, "0,5"], ["#b", 2, 1]]))
    assert table.labels == ("1990", "#b")
    assert (list(table.effects().y), list(table.effects().v)) == ([1.234, 2], [0.5, 1])
    for cell in (True, datetime.date(2024, 5, 1)):
        with pytest.raises(InputError, match=r"row 2, column 'y'.*not a number"):
            read(workbook(a=[["y", "v"], [cell, 1]])).effects()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"sheet": "a"}, "not a workbook"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "row 2: the text is not valid ascii"),
        (CLEAN.encode("utf-8-sig"), {"encoding": "cp1252"}, "marked as utf-8"),
        (CLEAN, {"decimal": "dot"}, "point or comma"),
        (CLEAN, {"decimal": "comma"}, "'595.2' is not a number with a decimal comma"),
        (CLEAN, {"columns": "x1"}, "mapping or a list"),
        (workbook(a=SHEET), {"encoding": "utf-8"}, "is a workbook"),
    ],
    ids=range(8),
)
def test_options_that_do_not_fit(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options).counts()


def test_unreadable_locations(tmp_path):
    for location, message in [
        (tmp_path / "none.csv", "cannot read .*none.csv"),
        (tmp_path, "cannot read"),
        ("example:none", "example:hoes, example:bcg"),
        (3, "a path or an open file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(location)


def test_size_limits(read, tmp_path):
    with open(tmp_path / "big.csv", "wb") as stream:
        stream.truncate(source.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 100 MB"):
        read_table(tmp_path / "big.csv")
    with pytest.raises(InputError, match="2,000,001 rows"):
        read("1\n" * 2_000_001)
    with pytest.raises(InputError, match="20,000 columns"):
        read(",".join(["a"] * 20_000))


def test_a_far_cell_is_refused_before_the_sheet_is_allocated(read):
    small, far = zipfile.ZipFile(io.BytesIO(workbook(a=SHEET))), io.BytesIO()
    with zipfile.ZipFile(far, "w") as archive:
        for name in small.namelist():
            archive.writestr(name, small.read(name).replace(b'r="E3"', b'r="Z1000000"'))
    with pytest.raises(InputError, match="26,000,000 cells"):
        read(far.getvalue())
