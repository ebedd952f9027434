"""CSV files as people save them give one table, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

from pymc_cgssm.data.csv_file import read_csv

ROWS = "2020-01-13;1200.5;-1\n2020-01-14;;2\n2020-01-15;980.25;3\n2020-01-16;7;4\n"
CLEAN = "date;débit;n\n" + ROWS
TABLE = pd.DataFrame({"débit": [1200.5, np.nan, 980.25, 7], "n": [-1, 2, 3, 4]})


def read(folder, text, encoding="utf-8", **options):
    (folder / "t.csv").write_bytes(text.encode(encoding))
    return read_csv(folder / "t.csv", **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace(";", ","), "utf-8-sig"),
        (CLEAN.replace(";", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(".", ",").replace("1200", "1.200"), "cp1252"),
        (CLEAN.replace(";", ",").replace("1200.5", '"1,200.5"'), "utf-8"),
        (CLEAN.replace(";;", ";NA;").replace(";-", ";−").replace(";", "  "), "utf-8"),
        (CLEAN.replace("\n", ";\n\n;;;\n"), "utf-8"),
        (
            f"Flows, 2020\nStation:;12\n\ndate;débit;n\n;m3/s;1/d\n{ROWS}Total;2187;8\nSource: us",
            "utf-8",
        ),
    ],
)
def test_spellings_of_one_table(text, encoding, tmp_path):
    table, notes = read(tmp_path, text, encoding)
    assert table.pop("date").tolist() == [f"2020-01-{day}" for day in range(13, 17)]
    pd.testing.assert_frame_equal(table, TABLE)
    assert len(notes) == 5 * ("Total" in text)


def test_a_single_column_keeps_its_gaps(tmp_path):
    table, _ = read(tmp_path, "flow\n1,5\n\n2,25\n3,5\n4\n\n")
    np.testing.assert_array_equal(table["flow"], [1.5, np.nan, 2.25, 3.5, 4])


def test_a_first_row_with_a_wrong_date_is_not_taken_for_a_title(tmp_path):
    assert read(tmp_path, CLEAN.replace("2020-01-13", "?"))[0]["date"][0] == "?"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("980.25", "about 9"), "Line 4 has 'about 9' in the column 'débit'"),
        (CLEAN.replace("1200.5", "1,200").replace("980.25", "9"), "--decimal"),
        (CLEAN.replace(";3", ";3;9"), "Line 4 .* no name"),
        (CLEAN.replace("débit", "n"), "several columns named 'n'"),
        (ROWS, "no names"),
        ("", "no column"),
    ],
)
def test_what_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_options_settle_what_is_ambiguous(tmp_path):
    text = "day;x\n01/02/20;1,200\n02/02/20;1,300\n"
    table, _ = read(tmp_path, text, decimal=",", date_format="%d/%m/%y")
    assert table.iloc[0].tolist() == [pd.Timestamp("2020-02-01"), 1.2]
