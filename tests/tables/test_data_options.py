import subprocess
import sys

import pytest

from jaxlik import InputError, JaxlikWarning
from jaxlik.toolkit.commands.data import read_data


def counts_of(path, *columns):
    with read_data(str(path), columns=list(columns)) as table:
        return table.counts()


def test_says_which_columns_it_used(tmp_path, capsys):
    path = tmp_path / "a.csv"
    path.write_text('"Deaths, all",bi,x2,n2\n4,16,7,30\n')
    assert counts_of(path, "x1=Deaths, all,x2=x2", "n2=#4").n1[0] == 20
    used = "x1=Deaths, all, n1=Deaths, all+bi, x2, n2"
    assert capsys.readouterr() == ("", f"Read 1 row from {path}, using {used}\n")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("age=study,dose=ablat", "age, dose, which this analysis does not use"),
        ("x1=", "NAME=COLUMN"),
        ("x1=x1,x1=x2", "x1 twice"),
        ("x1,n1", "lists 2 names"),
    ],
)
def test_bad_mappings(columns, message):
    with pytest.raises(InputError, match=message):
        counts_of("example:bcg", columns)


def test_warnings_wait_for_success(tmp_path, capsys, recwarn):
    path = tmp_path / "a.csv"
    path.write_bytes(b"study,x1,n1,x2,n2\n\xe9,-1,9,2,8\n")
    with pytest.raises(InputError, match="negative"):
        counts_of(path)
    assert (capsys.readouterr().err, len(recwarn)) == ("", 0)
    path.write_bytes(b"study,x1,n1,x2,n2\n\xe9,1,9,2,8\n")
    with pytest.warns(JaxlikWarning, match="Windows-1252"):
        counts_of(path)


def test_a_csv_loads_no_heavy_library():
    script = (
        "import sys, jaxlik.toolkit.commands.data, jaxlik.toolkit.figures.style\n"
        "jaxlik.tables.read_table('example:hoes').counts()\n"
        "print(sorted({'pandas', 'matplotlib', 'python_calamine'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr
