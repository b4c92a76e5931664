"""Every command gives the same result for a file as people save it as for a clean one."""

import io
import sys

import openpyxl
import pytest
from control_rate_oracle import CASES

COLUMNS = CASES["hoes"]["data"]
ROWS = [[f"Müller {i}", *row] for i, row in enumerate(zip(*COLUMNS.values(), strict=True))]
COMMANDS = {
    "control-rate": ["--family", "poisson"],
    "meta": ["--family", "poisson"],
    "rates": ["--family", "poisson", "--contrast", "rr", "--stratified"],
}


def text(header, line):
    return "\r\n".join([header, *(line(*row) for row in ROWS), ""])


def plain(*cells):
    return ",".join(map(str, cells))


def continental(label, *numbers):
    return ";".join([label, *(f"{n:_}".replace(".", ",").replace("_", ".") for n in numbers)])


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Hypertension trials"], [], ["Study", "X1", "N1", "X2", "N2"], *ROWS]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


CLEAN = text("study,x1,n1,x2,n2", plain)
FORMS = {
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "unicode.txt": CLEAN.replace(",", "\t").encode("utf-16"),
    "german.csv": text("Studie\r\n\r\nStudy; x1 ;N1;x2;n2", continental).encode("cp1252"),
    "from_r.csv": text(
        '"","studlab","event.e","time.e","event.c","time.c","note"',
        lambda *row: plain(f'"{ROWS.index(list(row)) + 1}"', *row, "NA"),
    ).encode(),
    "book.xlsx": workbook(),
    "-": CLEAN.encode(),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_all_forms(cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clean.csv").write_bytes(CLEAN.encode())
    expected = cli(command, "clean.csv", *COMMANDS[command], "--json").json
    for name, content in FORMS.items():
        (tmp_path / name).write_bytes(content)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert cli(command, name, *COMMANDS[command], "--json").json == expected, name
