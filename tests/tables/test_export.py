import csv

import numpy as np
import pandas as pd
import pytest

from jaxlik import InputError
from jaxlik.tables import read_table, write_csv

LABELS = ("=1+1", "+a", "-2 trial", "@b", "'=c", "'t Hart", 'a,"b";=c', "# 4", "Łódź", "NA")


def test_labels_stay_text_and_everything_reads_back(tmp_path):
    y = [1.234, -2.5, 1e-300, 1 / 3, np.inf, np.nan, 0, 1e22, -1.5e-7, 1234]
    write_csv({"study": LABELS, "y": np.array(y), "=n": range(10)}, path := tmp_path / "out.csv")
    for delimiter in ",;":
        with open(path, encoding="utf-8-sig", newline="") as stream:
            rows = list(csv.reader(stream, delimiter=delimiter))
        assert not any(row[0].startswith(tuple("=+-@")) for row in rows)
    table = read_table(path)
    assert (table.labels, table.names) == (LABELS, ("study", "y", "=n"))
    np.testing.assert_array_equal(table.numbers("y", kind="any", missing=True), y)


def test_a_frame_keeps_its_labelled_index_and_unambiguous_decimals(tmp_path):
    frame = pd.DataFrame({"y": [1.234, 762.0]}, index=pd.Index(["a", "b"], name="study"))
    write_csv(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == b"study,y\r\na,1.2340\r\nb,762.0\r\n"


def test_errors(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        write_csv({"a": [1]}, tmp_path / "none" / "out.csv")
    with pytest.raises(InputError, match="differ in length"):
        write_csv({"a": [1], "b": []}, tmp_path / "out.csv")
