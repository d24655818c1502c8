"""Tables laid out as agencies and loggers publish them, read through `fetpf inspect`."""

import bz2
import gzip
import json
import time
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import fetpf_jax as fj
from fetpf_jax.io.tables import files

NAN = np.nan
NIGHT = ["2019-12-31 23:30", "2020-01-01 00:00"]
DAYS, MONTHS = ["2019-12-31", "2020-01-01"], ["2019-12-01", "2020-01-01"]


@pytest.fixture
def read(fetpf, folder):
    """The times and the columns of a file, whose lines may be given with | between them."""

    def read(content=None, flags="", code=0):
        if content is not None:
            (folder / "data").write_text(content.replace("|", "\n") + "\n")
        printed = fetpf(f"inspect data --json --rows 99 {flags}", code)
        read.notes = printed.err
        if code == 0:
            frame = pd.DataFrame(json.loads(printed.out)["first_rows"]).drop(columns="(line)")
            return frame.set_index("(time)").astype(float)

    return read


def check(frame, times, values):
    if isinstance(times[0], str):
        assert pd.to_datetime(frame.index).tolist() == pd.to_datetime(times).tolist()
    else:
        assert frame.index.tolist() == times
    np.testing.assert_array_equal(frame.values.T.squeeze(), values)


PLAIN = {
    "parts": ("Year,Month,Day,Hour,Minute,y|2019,12,31,23,30,1.5|2020,1,1,0,0,2", NIGHT),
    "short parts": ("yr mo dy hr mn y|2019 12 31 23 30 1.5|2020 01 01 00 00 2", NIGHT),
    "months": ("y,month,year|1.5,12,2019|2,1,2020", MONTHS),
    "quarters": ("year,quarter,y|2019,4,1.5|2020,1,2", ["2019-10-01", "2020-01-01"]),
    "month names": ("year,month,y|2019,December,1.5|2020,Jan,2", MONTHS),
    "day of year": ("yyyy,doy,y|2019,365,1.5|2020,1,2", DAYS),
    "minutes as mm": (
        "yyyy doy hh mm y|2019 365 23 10 1.5|2020 1 0 10 2",
        ["2019-12-31 23:10", "2020-01-01 00:10"],
    ),
    "logger's clock": ("Year,Day,hhmm,y|2019,365,2330,1.5|2019,365,2400,2", NIGHT),
    "date and clock": ("Date;Time (UTC);y|31.12.2019;23:30;1,5|01.01.2020;00:00;2", NIGHT),
    "stamp and clock": ("date,time,y|20191231,2330,1.5|20200101,0000,2", NIGHT),
    "date and hour": ("date,hour,minute,y|2019-12-31,23,30,1.5|2019-12-31,24,0,2", NIGHT),
    "twelve hours": ("Date,Time,y|12/31/2019,11:30 PM,1.5|01/01/2020,12:00 AM,2", NIGHT),
    "YYYYMM": ("month,y|201912,1.5|202001,2", MONTHS),
    "YYYYMMDDhh": ("MESS_DATUM;y|2019123124;1.5|2020010101;2", [NIGHT[1], "2020-01-01 01:00"]),
    "YYYYMMDDhhmmss": ("time,y|20191231233000,1.5|20200101000000,2", NIGHT),
    "basic ISO": ("time,y|20191231T233000Z,1.5|20200101T000000Z,2", NIGHT),
    "hour 24": ("time,y|31/12/2019 23:30,1.5|31/12/2019 24:00:00,2", NIGHT),
    "zones": ("time,y|2020-01-01 00:30 CET,1.5|2019-12-31 19:00 EST,2", NIGHT),
    "offsets from UTC": ("time,y|2020-01-01 05:00 UTC+5:30,1.5|2019-12-31 21:00 GMT-3,2", NIGHT),
    "newest first": ("date,y|2020-01-01,2|2019-12-31,1.5", DAYS),
    "units": ("time,y|UTC,m s-1|2019-12-31,1.5|2020-01-01,2", DAYS),
    "ruler": ("date        y|----------  ----|2019-12-31  1.5|2020-01-01  2", DAYS),
    "formats": ("date\ty\tcode|10d\t8n\t2s|2019-12-31\t1.5\tA|2020-01-01\t2\tP", DAYS),
    "four headers": (
        '"F1","Hill","7"|"TIMESTAMP","y"|"TS","C"|"","Avg"|2019-12-31,1.5|2020-01-01,2',
        DAYS,
    ),
    "two comments": ("#YYYY MM y|#yr mo m|2019 12 1.5|2020 01 2", MONTHS),
    "percent": ('% A 5" gauge|%|% Year, Month, Sea level|2019 12 1.5|2020 1 2', MONTHS),
    "long preamble": ("# More, and more|" * 500 + "date y|2019-12-31 1.5|2020-01-01 2", DAYS),
    "marks": ("year mm y|2019 12 1.5*|2020 1 2#", MONTHS),
    "remarks": ("year month y|2019 12 1.5 Not yet checked|2020 1 2", MONTHS),
    "comment at the end": ("date,y|2019-12-31,1.5 # checked, twice|2020-01-01,2", DAYS),
    "ragged remarks": ("date,y,note|2019-12-31,1.5|2020-01-01,2,wet", DAYS),
    "a second date": ("date,y,issued|2019-12-31,1.5,2021-01-01|2020-01-01,2,2021-01-01", DAYS),
    "blossom": ("year,doy|2019,1.5|2020,2", [2019, 2020]),
    "seconds since 1970": ("timestamp,y|1577835000,1.5|1577836800,2", [1577835000, 1577836800]),
}


@pytest.mark.parametrize("name", PLAIN)
def test_what_is_plain_needs_no_flag(read, name):
    content, times = PLAIN[name]
    check(read(content), times, [1.5, 2])
    assert ("newest row first" in read.notes) == (name == "newest first")


LONG = "site,year,y|Ash,2019,7|Ash,2020,8|Elm,2019,1.5|Elm,2020,2"
REMEDIES = {
    "two stamps": (
        "begin_date,end_date,y|20191231,20200101,1.5|20200101,20200102,2",
        "--time begin_date --columns y",
        DAYS,
    ),
    "YYMMDD": ("date,y|191231,1.5|200101,2", "--time-format %y%m%d", DAYS),
    "day of year": ("date,y|2019365,1.5|2020001,2", "--time-format %Y%j", DAYS),
    "no date": ("date,y|191231,1.5|200101,2", "--time-format number", [191231, 200101]),
    "short years": ("yy mm y|19 12 1.5|20 01 2", "--time-format '%y %m'", MONTHS),
    "a counter": ("date,time,y|2019-12-31,0,1.5|2020-01-01,1,2", "--time date --columns 3", DAYS),
    "unclear zone": (
        "time,y|2019-12-31 17:30 CST,1.5|2019-12-31 18:00 CST,2",
        "--replace CST=UTC-6",
        NIGHT,
    ),
    "letters": ("t,ET|1,1.5E|2,2", "--replace E=", [1, 2]),
    "footer": ("t,y|1,1.5|2,2|Total,3.5", "--skip-rows 4-", [1, 2]),
    "ragged": ("t,y|1,1.5|7|2,2", "--skip-rows 3", [1, 2]),
    "no time": ("t,y|1,1.5|,9|2,2", "--skip-rows 3", [1, 2]),
    "numbers as units": ("date,y|UTC,1|2019-12-31,1.5|2020-01-01,2", "--skip-rows 2", DAYS),
    "unused column": ("t,id,y|1,A7,1.5|2,17,2", "--columns y", [1, 2]),
    "long": (LONG, "--where site=elm", [2019, 2020]),
    "spread": (LONG, "--spread site --columns Elm", [2019, 2020]),
    "repeats": ("t,y|1,1.5|1,2", "--repeated-times", [1, 1]),
    "only a time": ("day|1.5|2", "--time none", [None, None]),
    "long cell": (f"t,y|1,1.5|2,{'7' * 200_000}|2,2", "--skip-rows 3", [1, 2]),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_a_refusal_names_a_remedy_that_works(read, name):
    content, flags, times = REMEDIES[name]
    read(content, code=2)
    assert flags.split()[0] in read.notes
    check(read(flags=flags), times, [1.5, 2])


def test_columns_by_number_and_rows_in_any_order(read):
    content = "2020 1 2 x|2019 12 1.5 x|2020 2 3 x"
    read(content, "--time 1,2", code=2)
    assert "--sort" in read.notes
    check(read(flags="--time 1,2 --sort"), [*MONTHS, "2020-02-01"], [1.5, 2, 3])


def test_a_column_of_zones_joins_the_time(read):
    content = "datetime,tz,y|2020-11-01 01:30,EDT,1.5|2020-11-01 01:30,EST,2"
    check(read(content, "--time datetime,tz"), ["2020-11-01 05:30", "2020-11-01 06:30"], [1.5, 2])


def test_rows_of_one_time_merge_and_long_tables_spread(read):
    check(read("t,a,b|1,5,|1,,6|2,,7"), [1, 2], [[5, NAN], [6, 7]])
    content = "t,site,a,b|2,x,1,2|1,x,3,4|1,z,5,6"
    frame = read(content, "--spread site")
    assert list(frame) == ["a_x", "a_z", "b_x", "b_z"]
    check(frame, [1, 2], [[3, 1], [5, NAN], [4, 2], [6, NAN]])
    assert list(read(flags="--spread site --columns b")) == ["x", "z"]
    series = fj.read_observations("data", spread="site", expected=["b_z"], inputs=["a_x"])
    assert (series.values[0].tolist(), series.inputs["a_x"].tolist()) == ([6], [3, 1])


@pytest.mark.parametrize(
    ("values", "suspect"),
    [
        ("371 -99.99 373", "-99.99"),
        ("1.2 99.0 0.8", "99"),
        ("10 999.0 350", "999"),
        ("97 99 60", ""),
    ],
)
def test_a_code_far_from_the_rest_is_pointed_out(read, values, suspect):
    read("y|" + values.replace(" ", "|"))
    assert f"--missing={suspect}" in read.notes if suspect else not read.notes
    if suspect:
        assert read(flags=f"--missing={suspect}")["y"].isna().tolist() == [False, True, False]
        assert not read.notes


def write_netcdf(units, times, calendar="standard", form="NETCDF4"):
    with netCDF4.Dataset("data", "w", format=form) as file:
        file.createDimension("time", len(times))
        file.createDimension("edge", 2)
        file.createVariable("time", "f8", "time")[:] = times
        file["time"].setncatts({"units": units, "calendar": calendar, "bounds": "edges"})
        file.createVariable("edges", "f8", ("time", "edge"))[:] = 0
        file.createVariable("height", "f4")[...] = 2
        file.createVariable("y", "f4", "time")[0] = 1.5  # The rest is never written.


@pytest.mark.parametrize(
    ("arguments", "times"),
    [
        (("days since 2019-12-31", [0, 1], "standard", "NETCDF3_CLASSIC"), DAYS),
        (("days since 2019-12-31", [0, 1], "standard", "NETCDF3_64BIT_DATA"), DAYS),
        (("days since 2018-01-01", [729, 730], "365_day"), DAYS),
        (("months since 1960-01-01", [719, 720], "360_day"), MONTHS),
        (("days since 2020-01-01", [58, 59], "360_day"), [58, 59]),
    ],
)
def test_netcdf_calendars_bounds_and_the_default_fill(read, arguments, times):
    write_netcdf(*arguments)
    check(read(), times, [1.5, NAN])
    assert "'height'" in read.notes


def test_a_leap_day_that_a_calendar_lacks_is_pointed_out(read):
    write_netcdf("days since 2020-02-27", [0, 1, 2], "noleap")
    read()
    assert "--time-format number" in read.notes
    check(read(flags="--time-format number"), [0, 1, 2], [1.5, NAN, NAN])


def test_a_netcdf_grid_is_a_column_for_each_point(read):
    values = np.arange(12.0).reshape(2, 2, 3)
    variables = {"sea": (("lat", "time", "lon"), values), "count": ("time", [4, 5])}
    xr.Dataset(variables, {"time": pd.to_datetime(DAYS)}).to_netcdf("data", engine="h5netcdf")
    check(read(flags="--columns sea"), DAYS, values.transpose(0, 2, 1).reshape(6, 2))
    assert len(read().columns) == 7


def test_packed_files_and_parquet(read, folder):
    text = b"date,y\n2019-12-31,1.5\n2020-01-01,2\n"
    for pack in (gzip.compress, bz2.compress):
        (folder / "data").write_bytes(pack(text))
        check(read(), DAYS, [1.5, 2])
    with zipfile.ZipFile("data", "w") as archive:
        archive.writestr("tables/y.csv", text)
        archive.writestr("__MACOSX/tables/._y.csv", "")
    check(read(), DAYS, [1.5, 2])
    with zipfile.ZipFile("data", "a") as archive:
        archive.writestr("README", "Levels")
    read(code=2)
    assert "--sheet" in read.notes
    check(read(flags="--sheet y.csv"), DAYS, [1.5, 2])

    pytest.importorskip("pyarrow")
    local = pd.to_datetime(NIGHT, utc=True).tz_convert("Asia/Tokyo")
    pd.DataFrame({"y": pd.array([1.5, None], "Float64"), "by": ["a", None]}, local).to_parquet(
        "data"
    )
    check(read(), NIGHT, [1.5, NAN])


def test_what_unpacks_too_far_is_refused(read, folder, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 2**20)
    (folder / "data").write_bytes(gzip.compress(b"1\n" * 2**20))
    read(code=2)
    assert "more than 1 MB" in read.notes


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_text_in_a_workbook_is_doubted_and_its_numbers_are_not(read):
    workbook(["t", "a", "b"], [1, 1.234, "1.200"], [2, 2.5, "1.237"]).save("data")
    read(code=2)
    assert "--decimal" in read.notes
    check(read(flags="--decimal ,"), [1, 2], [[1.234, 2.5], [1200, 1237]])


def test_a_workbooks_empty_formula_is_missing_and_its_far_corner_is_nothing(read):
    book = workbook(["t", "y", "unused"], [1, 1.5, "=B2"], [2, '=""'])
    book.active["XFD200000"].font = openpyxl.styles.Font(bold=True)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("data", "w") as computed:
        for name in plain.namelist():
            computed.writestr(name, plain.read(name).replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    check(read(flags="--columns y"), [1, 2], [1.5, NAN])

    book = workbook(["t", "y"], [1, 1.5], [2, 2])
    book.active["XFD200000"] = "stray"
    book.save("data")
    read(code=2)
    assert "--skip-rows" in read.notes
    check(read(flags="--skip-rows 4-"), [1, 2], [1.5, 2])


@pytest.mark.parametrize("unit", ["9", "1 ", "1,", "\r", " ", "#", "-", "jan ", '"', "1*", "1 #"])
def test_a_long_run_of_anything_takes_no_long_time(folder, unit):
    (folder / "data").write_text(f"t;y\n1;{unit * 30_000}x\n{unit * 30_000};2\n", newline="")
    start = time.process_time()
    with pytest.raises(ValueError, match="data"):
        fj.read_observations("data", ["y"], time="t")
    assert time.process_time() - start < 3
