import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import fetpf_jax as fj
from fetpf_jax.io.tables.formats import read_table
from fetpf_jax.io.tables.table import split

CLEAN = "time,flow,débit\n0,1120.5,1\n14,,2.25\n28,963,-3\n300,1210,4\n"
VALUES = [[1120.5, 1], [np.nan, 2.25], [963, -3], [1210, 4]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
DATES = ["2024-01-01", "2024-01-15", "2024-01-29", "2024-10-27"]


@pytest.fixture
def read(folder):
    def read(content, columns=None, **dialect):
        (folder / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fj.read_observations("data", columns, dialect=fj.Dialect(**dialect))

    return read


def check(series):
    np.testing.assert_array_equal(series.values, VALUES)
    np.testing.assert_array_equal(series.elapsed(), [0, 14, 28, 300])


SPELLINGS = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "semicolons": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "thousands": EUROPEAN.replace("1120", "1.120").replace("1210", "1 210"),
    "quoted thousands": CLEAN.replace("1120.5", '"1,120.5"'),
    "title": "Flows, 2024\n\n" + CLEAN,
    "padded title": "Flows,,\nStation,12,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "numpy header": "# " + CLEAN,
    "units": CLEAN.replace("\n", "\n(d),[m3/s],\n", 1).replace("],\n", "],(l)\n"),
    "empty rows": CLEAN.replace("\n14", "\n\n,,\n14") + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "names": CLEAN.replace("time,flow,débit", " Time , FLOW,De\u0301bit "),
    "remarks": CLEAN.replace("\n", ",checked\n"),
    "some units": CLEAN.replace("\n", "\n,(m3/s),\n", 1),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    **{na: CLEAN.replace(",,", f",{na},") for na in ("NA", "n/a", "#N/A", "NaN", "null", "-", " ")},
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_file_as_people_save_it_gives_the_clean_result(read, content):
    check(read(content, ["flow", "débit"]))
    check(read(content))


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="--encoding"):
        check(read(CLEAN.encode("cp1252"), ["flow", "débit"]))
    assert read("t,сток\n1,2\n".encode("cp1251"), encoding="cp1251").names == ["сток"]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%d %b %Y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates(read, spelling):
    rows = [line.partition(",")[2] for line in CLEAN.splitlines()]
    times = ["date", *pd.to_datetime(DATES).strftime(spelling)]
    check(read("\n".join(f"{time},{row}" for time, row in zip(times, rows, strict=True))))


def test_calendar_units(read):
    assert read("date,y\n1871-01-01,1\n1873-01-01,2\n").elapsed("year").tolist() == [0, 2]


def test_binary_formats(read, folder):
    frame = pd.read_csv(io.StringIO(CLEAN))
    dated = frame.assign(time=pd.to_datetime(DATES))
    dated.to_excel("a.xlsx", index=False, startrow=2, startcol=1)
    dated.set_index("time").to_xarray().to_netcdf("a.nc", engine="h5netcdf")
    xr.DataArray(
        VALUES, {"time": frame["time"].astype(float), "site": ["a", "b"]}, name="y"
    ).T.to_netcdf("b.nc", engine="scipy")
    np.save("a.npy", frame.to_records(index=False))
    for name in ("a.xlsx", "a.nc", "b.nc", "a.npy"):
        check(fj.read_observations(name))
    np.save("b.npy", frame.to_numpy())
    check(fj.read_observations("b.npy", ["2", "3"], time="1"))


@pytest.mark.parametrize(
    ("content", "flag", "dialect", "expected"),
    [
        ('t,y\n1,"1,120"\n2,963\n', "--decimal", {"decimal": "."}, [1120, 963]),
        ("t;y\n1;1.120\n2;963\n", "--decimal", {"decimal": ","}, [1120, 963]),
        ("y\n1,5\n2,5\n", "--delimiter", {"delimiter": "tab"}, [1.5, 2.5]),
        ("t,y\n01/02/2024,1\n01/03/2024,2\n", "--date-order", {"date_order": "dmy"}, [1, 2]),
        ("y\n1\n\n3\n", "--empty-rows", {"empty_rows": "missing"}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", "--empty-rows", {"empty_rows": "skip"}, [1, 3]),
        ("t,y\nday,mm\n1,5\n2,6\n", "--header-row", {"header_row": 1}, [5, 6]),
        ("y\noops\n2\n3\n", "--header-row", {"header_row": 1}, [2, 3]),
        (",0\n0,5.5\n1,6.5\n", "--header-row", {"header_row": 1}, [5.5, 6.5]),
        ("t,y\n1,5\n2,lost\n3,7\n", "row 3.*--missing", {"missing": ("lost",)}, [5, np.nan, 7]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, flag, dialect, expected):
    with pytest.raises(ValueError, match=flag):
        read(content)
    np.testing.assert_array_equal(read(content, **dialect).values[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n1,5\n1,6\n", "row 3: the time repeats"),
        ("t,y\n1,4\n3,5\n\n2,6\n", "row 5: the time is out of order"),
        ("t,y\n1,5\n,6\n3,7\n", "row 3, column 't': the value is missing"),
        ("t,y\n1,5\n2,inf\n3,7\n", "row 3, column 'y': the value is infinite"),
        ("t,y\n1,5\n2,1_0\n3,7\n", "'1_0' is not a number"),
        ("t,y\n1,5\n2,6,5\n3,7\n", "line 3: there are 3 cells"),
        ("t,y\n2024-01-01,5\n2024-02-30,6\n", "row 3.* is not a date"),
        ("x,y\n#DIV/0!,5\n2,6\n3,7\n", "row 2, column 'x': '#DIV/0!' is not a number"),
        ("t,y\n", "no rows"),
        ("", "no rows"),
        (b"PK\3\4broken", "cannot be read as a workbook"),
        (b"\x89HDFbroken", "cannot be read as NetCDF"),
    ],
)
def test_faults_are_refused_with_their_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_likely_code_for_missing_is_pointed_out(read):
    with pytest.warns(UserWarning, match="--missing=-999"):
        read("t,y\n1,5\n2,-999\n")
    assert np.isnan(read("t,y\n1,5\n2,-999.0\n", missing=("-999",)).values[1])


def test_workbooks_with_several_sheets_or_uncomputed_formulas(folder):
    book = openpyxl.Workbook()
    for sheet, last in ((book.active, 6), (book.create_sheet("Other"), "=B2+1")):
        for row in (["t", "y"], [1, 5], [2, last]):
            sheet.append(row)
    book.save("book.xlsx")
    for sheet, message in ((None, "--sheet"), ("other", "row 3.*: a formula has no stored value")):
        with pytest.raises(ValueError, match=message):
            fj.read_observations("book.xlsx", dialect=fj.Dialect(sheet=sheet))


@pytest.mark.parametrize(
    "content",
    [
        "2,0.5\n0.5,1\n",
        "y;X\n1;0,5\n0,5;2\n",
        ",y,x\nx,0.5,2\ny,1,0.5\n",
        "Target\n\nx\ty\n2\t0.5\n0.5\t1\n",
    ],
)
def test_targets_are_read_by_name(folder, content):
    (folder / "target").write_text(content, encoding="utf-16")
    np.testing.assert_array_equal(fj.load_target("target", ["x", "y"]), [[2, 0.5], [0.5, 1]])


def test_states_are_read_by_name_and_must_be_complete(folder):
    (folder / "states.csv").write_text("time,Y,x\n0,1,2\n1,3,4\n")
    assert fj.read_states("states.csv", ["x", "y"]).tolist() == [[2, 1], [4, 3]]
    with pytest.raises(ValueError, match="no column 'z'"):
        fj.read_states("states.csv", ["x", "y", "z"])
    (folder / "states.csv").write_text("x,y\n1,2\n3,\n")
    with pytest.raises(ValueError, match="row 3, column 'y': the value is missing"):
        fj.read_states("states.csv")


@pytest.mark.parametrize(
    "text",
    [
        '"Well 4"\n"#","Date Time, UTC","h, m"\n1,03/25/24 01:00 PM,5\n2,03/28/24 01:00 PM,6\n',
        "'when', 'head'\n'2024-03-25 13:00', 5\n'2024-03-28 13:00', 6\n",
        "date,head\n-,-\n2024-03-25 13:00,5\n2024-03-28 13:00,6\n",
    ],
    ids=["a counter named #", "single quotes", "dashes for units"],
)
def test_loggers_tables_keep_their_times(tmp_path, text):
    (tmp_path / "well.csv").write_text(text)
    series = fj.read_observations(tmp_path / "well.csv")
    assert series.values.tolist() == [[5], [6]]
    assert series.times.tolist() == np.array(["2024-03-25T13", "2024-03-28T13"], "M8[us]").tolist()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("when,y\n<2024-03-25>,5\n<2024-03-28>,6\n", "'when' looks like times"),
        ("quarter label,y\n2024Q1,5\n2024Q3,6\n", "looks like times"),
        ("y\n31.5\n30.2\n-1.00\n33.0\n", "--missing=-1"),
    ],
)
def test_what_may_be_misread_gets_a_warning(tmp_path, text, warning):
    (tmp_path / "well.csv").write_text(text)
    with pytest.warns(UserWarning, match=warning):
        fj.read_observations(tmp_path / "well.csv")


def test_a_title_over_a_column_of_text_is_no_row_of_data(folder):
    (folder / "wells.csv").write_text("Report,,\n,,\nwell,time,level\na,1,2.5\nA,2,3.5\n")
    table = read_table("wells.csv", fj.Dialect())
    assert table.numbers(table.require(["level"])).tolist() == [[2.5], [3.5]]
    with pytest.warns(UserWarning, match="'a' and 'A' in the column 'well' are taken for two"):
        assert list(split(table, "well")) == ["a", "A"]
