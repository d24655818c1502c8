"""Seeded tables, whole and damaged. FETPF_FUZZ sets how many."""

import gzip
import io
import os
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import fetpf_jax as fj

SEEDS = range(int(os.environ.get("FETPF_FUZZ", 300)))
TIMES = [
    (["time"], ["%Y-%m-%dT%H:%M"]),
    (["timestamp"], ["%Y%m%d%H%M"]),
    (["Date", "Time"], ["%Y-%m-%d", "%H:%M:%S"]),
    (["date", "time"], ["%Y%m%d", "%H%M"]),
    (["year", "month", "day", "hour", "minute"], ["%Y", "%m", "%d", "%H", "%M"]),
    (["YYYY", "DOY", "hh", "mm"], ["%Y", "%j", "%H", "%M"]),
]


def table(rng):
    """Its lines, how many come before the data, and its right reading."""
    count, names = rng.randint(3, 12), ["level", "flow", "heat"][: rng.randint(1, 3)]
    minutes = rng.randrange(10**7) + np.cumsum([rng.randint(1, 5000) for _ in range(count)])
    times = pd.Timestamp("1995") + pd.to_timedelta(minutes, "min")
    values = [[rng.randint(-5000, 5000) / 100 for _ in names] for _ in times]
    for row in values[1:]:
        row[rng.randrange(len(row))] += np.nan if rng.random() < 0.2 else 0
    delimiter, (time_names, forms) = rng.choice([",", ";", "\t", "  ", "|"]), rng.choice(TIMES)
    mark = rng.choice(".,") if delimiter in ";\t" else "."
    missing = rng.choice(["NA", "NaN", "---", *[""] * (delimiter != "  ")])
    codes = ["A", "P7", "17"] if rng.random() < 0.3 else []

    def cells(time, row):
        numbers = [f"{x:.2f}".replace(".", mark) + "*" * (rng.random() < 0.1) for x in row]
        numbers = [missing if "nan" in x else x for x in numbers]
        code = [rng.choice(codes)] if codes else []
        return [
            *map(time.strftime, forms),
            *code,
            *numbers,
            *["Provisional"] * (rng.random() < 0.1),
        ]

    header = [*time_names, *["code"] * bool(codes), *names]
    head = [*[["# Gauge 7, rebuilt in 1990"]] * rng.randint(0, 2), header]
    head += rng.choice(
        [[], [["(m)"] * len(header)], [["-----"] * len(header)], [["8n"] * len(header)]]
    )
    body = [cells(*row) for row in zip(times, values, strict=True)][:: rng.choice([1, -1])]
    lines = [delimiter.join(row) for row in head + body]
    return lines, len(head), pd.DataFrame(values, times, names)


def read(content, right):
    with open("data", "wb") as file:
        file.write(content)
    with warnings.catch_warnings(action="ignore"):
        series = fj.read_observations("data", list(right))
    return pd.DataFrame(series.values, series.times, series.names)


def encoded(rng, lines):
    content = rng.choice(["\n", "\r\n"]).join([*lines, ""]).encode(rng.choice(["utf-8", "utf-16"]))
    return gzip.compress(content, mtime=0) if rng.random() < 0.2 else content


def check_part_of(found, right, seed):
    assert isinstance(found.index, pd.DatetimeIndex), seed
    np.testing.assert_array_equal(found, right.loc[found.index], err_msg=f"seed {seed}")


def test_whole_tables_are_read_rightly(folder):
    for seed in SEEDS:
        rng = random.Random(seed)
        lines, _, right = table(rng)
        found = read(encoded(rng, lines), right)
        assert len(found) == len(right), seed
        check_part_of(found, right, seed)


def test_damaged_rows_are_refused_or_change_no_other(folder):
    refused = 0
    for seed in SEEDS:
        rng = random.Random(seed)
        lines, start, right = table(rng)
        row = rng.randrange(start, len(lines))
        damage = rng.choice(["twice", "moved", "prose", "joined", "blank", "quote"])
        if damage == "moved":
            lines.append(lines.pop(row))
        elif damage == "joined":
            lines[row : row + 2] = [" ".join(lines[row : row + 2])]
        else:
            new = {"twice": lines[row], "prose": "Sensor replaced", "blank": "", "quote": '"'}
            lines.insert(row, new[damage])
        try:
            found = read(encoded(rng, lines), right)
        except ValueError as error:
            assert "--" in str(error), seed
            refused += 1
        else:
            assert len(found) == len(right), seed
            check_part_of(found, right, seed)
    assert 0.3 < refused / len(SEEDS) < 0.9


def saved_as(form, frame):
    content = io.BytesIO()
    if form == "netcdf":
        return bytes(frame.rename_axis("time").to_xarray().to_netcdf(engine="scipy"))
    frame.reset_index(names="time").to_excel(content, index=False)
    return content.getvalue()


@pytest.mark.parametrize("form", ["text", "netcdf", "xlsx"])
def test_damaged_bytes_never_crash_it(folder, form):
    for seed in SEEDS[:: 1 if form == "text" else 5]:
        rng = random.Random(seed)
        lines, _, right = table(rng)
        content = bytearray(encoded(rng, lines) if form == "text" else saved_as(form, right))
        for _ in range(rng.randint(1, 4)):
            place, length = rng.randrange(len(content)), rng.choice([0, 1, 1, 5, 10**6])
            content[place : place + length] = [rng.choice(b'\0\n\t ,;:"#-.09e\xff')]
        try:
            assert not np.isinf(read(content, right).values).any(), seed
        except ValueError as error:
            assert str(error).startswith("data"), seed
