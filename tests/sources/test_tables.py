"""CSV tables as spreadsheets save them, and what is said of those that cannot be read."""

import numpy as np
import pytest

import teraeof as te
from teraeof.sources.tables.reading import read_table

PLAIN = "date,Tromsø,Kiel\n2001-01-13,1.5,-2\n2001-02-13,,1234.25\n2001-03-13,0.125,4\n"
EUROPEAN = "date;Tromsø;Kiel\n13.01.2001;1,5;-2\n13.02.2001;;1.234,25\n13.03.2001;0,125;4\n"
AMERICAN = 'date,Tromsø,Kiel\n1/13/2001,1.5,−2\n2/13/2001,NA,"1,234.25"\n3/13/2001,.125,4\n'
SAVED = {
    "plain": PLAIN.encode(),
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "title and empty rows": ("Sea level, 2001,,\n,,\n" + PLAIN.replace("\n", "\n,,\n\n")).encode(),
    "American": AMERICAN.encode(),
    "month names": PLAIN.replace("2001-01-13", "13 Jan 2001")
    .replace("2001-02-13", "13-Feb-2001")
    .encode(),
    "spaces": PLAIN.replace(",,", ",nan,").replace(",", "   ").encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content)
    return read_table(tmp_path / "a.csv", **options).value


def assert_is_the_table(table):
    np.testing.assert_array_equal(table, [[1.5, -2], [np.nan, 1234.25], [0.125, 4]])
    np.testing.assert_array_equal(
        table.time, np.array(["2001-01-13", "2001-02-13", "2001-03-13"], "M8[s]")
    )
    assert list(table.station) == ["Tromsø", "Kiel"]


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_as_spreadsheets_save_it(content, tmp_path):
    assert_is_the_table(read(tmp_path, content))


def test_an_option_settles_what_the_file_cannot(tmp_path):
    assert_is_the_table(read(tmp_path, PLAIN.encode("cp1252"), encoding="cp1252"))
    assert read(tmp_path, b"t,a\n01/02/2001,1\n", date_order="mdy").time.dt.day == 2
    assert read(tmp_path, b"t;a\n2001;1,234\n", decimal=",") == 1.234


@pytest.mark.parametrize(
    "content,words",
    [
        (PLAIN.encode("cp1252"), "line 1 is not utf-8"),
        (b"t,a\n01/02/2001,1\n01/03/2001,2\n", "day or the month"),
        (b"t;a\n2001;1,234\n", "decimal or for thousands"),
        (b"t,a\n2001,1,5\n", "more cells than the header"),
        (b"t,a\n2001,1\n2002,high\n", "'high' on line 3"),
        (b"t,a\n2001,1\nmean,1\n", "line 3 starts with 'mean'"),
        (b"t,a\n13/02/01,1\n", "no century"),
        (b"t,a\n2001-13-01,1\n", "not a date"),
        (b"y,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2001,1\n", "spread over columns"),
        (b"year,month,day,a\n2001,2,30,5\n", "2001-02 has no day 30"),
        (b"date,site,a\n2001-01,x,1\n2001-01,x,2\n2001-01,y,2\n", "two rows for 'x'"),
        (b"t,a,a\n2001,1,2\n", "both called 'a'"),
        (b"", "no line has a date"),
    ],
)
def test_ambiguous_and_broken_tables_say_why(content, words, tmp_path):
    with pytest.raises(te.InputError, match=words):
        read(tmp_path, content)


def test_exported_pcs_read_back(tmp_path):
    from samples import field

    result = te.eof(field(), 2)
    result.to_csv(tmp_path / "pcs.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "pcs.csv").value, result.pcs)
    np.testing.assert_allclose(te.eof(tmp_path / "pcs.csv", 2).eigenvalues, result.eigenvalues)
    np.testing.assert_allclose(te.regress(field(), tmp_path / "pcs.csv"), result.eofs, atol=1e-5)


@pytest.mark.parametrize("row", [",m,m", "UTC,[m],[m]", "yyyy-mm-dd,(m),(m)"])
def test_a_row_of_units_under_the_names(row, tmp_path):
    table = read(tmp_path, ("Sea level\n" + PLAIN.replace("Kiel\n", f"Kiel\n{row}\n")).encode())
    assert_is_the_table(table)
    assert table.attrs["units"] == "m"


def test_spreadsheet_serials_are_dates(tmp_path):
    serials = PLAIN.replace("2001-01-13", "36904").replace("2001-02-13", "36935")
    serials = serials.replace("2001-03-13", "36963")
    assert_is_the_table(read(tmp_path, serials.encode()))
    assert read(tmp_path, serials.replace("date", "sample").encode()).time[0] == 36904


def test_a_table_beyond_the_limit_is_not_read(tmp_path):
    with open(tmp_path / "a.csv", "wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(te.InputError, match=r"300 MB, and a CSV table may have 250 MB.*DataFrame"):
        te.eof(tmp_path / "a.csv")


def test_plain_numbers_are_not_looked_at_one_by_one(tmp_path, monkeypatch):
    monkeypatch.setattr("teraeof.sources.tables.numbers.parse_numbers", None)
    monkeypatch.setattr("teraeof.sources.tables.dates._parse_date", None)
    assert_is_the_table(read(tmp_path, PLAIN.encode()))
    assert_is_the_table(read(tmp_path, EUROPEAN.replace("1.234", "1234").encode()))
