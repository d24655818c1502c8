"""Models that are not written in JAX: workers, and the analysis of members' files."""

import contextlib
import glob
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from common import CORES, ROOT, fetpf, key, main, seconds, side_by_side, table
from numpy_letkf import analyse_files

import fetpf_jax as fj
from fetpf_jax.cli import analyse
from fetpf_jax.cli.commands import Analyse
from fetpf_jax.cli.flags import FilterFlags, GridFlags


def workers():
    def slow(rng, state, t0, t1):
        time.sleep(0.05)
        return state

    def timed(count):
        dynamics = fj.HostDynamics(slow, executor=ThreadPoolExecutor(count))
        model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(lambda x: x, 1.0))
        problem = fj.ETKF(), model, np.eye(20, 3), np.ones((4, 3))
        return lambda: seconds(lambda: fj.assimilate(key(0), *problem)) / 4

    one, four = side_by_side(timed(1), timed(4))
    header = ["One worker, s per cycle", "Four", "Ratio"]
    table(header, [(f"{one:.3f}", f"{four:.3f}", f"{one / four:.2f}")])


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def sea():
    name = "surface_temperature"
    months = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"))[
        [name]
    ].drop_encoding()
    files = [Path(f"member-{k}.nc") for k in range(9)]

    def month(index, flags):
        truth, rng = months[name][index], np.random.default_rng(100 + index)
        seen = truth.to_series().dropna().sample(100, random_state=rng)
        observed = pd.DataFrame({"value": seen + rng.normal(0, 0.2, 100), "error": 0.2})
        observed.assign(variable=name).to_csv("ships.csv")
        shutil.rmtree("analysis", ignore_errors=True)
        grid = GridFlags(any_date=True)
        command = Analyse(tuple(files), observations=Path("ships.csv"), filter=flags, grid=grid)
        summary = analyse.analyse_files(command, None, None).summary
        errors = (truth - summary[f"{name}_mean"].values[0]).to_series().drop(seen.index)
        return (errors**2).mean() ** 0.5, float((summary[f"{name}_spread"] ** 2).mean()) ** 0.5

    def row(label, **flags):
        scores = np.mean([month(index, FilterFlags(**flags)) for index in range(36, 54)], axis=0)
        return label, *(f"{x:.3f}" for x in scores)

    with scratch():
        months.isel(time=slice(36)).to_netcdf("past.nc")
        for k, file in enumerate(files):
            months.isel(time=4 * k).to_netcdf(file)
        rows = [row("No settings"), row("`--target past.nc`", target="past.nc")]
        rows += [row(f"LETKF, {x} km", filter="letkf", radius=x) for x in (500, 1000)]
        table(["Analysis", "RMSE, K", "Spread"], rows)


def write_globe(size):
    """20 members of smooth random waves, and one observation for every 100 variables."""
    rng, rows = np.random.default_rng(0), round((size / 2) ** 0.5)
    north, east = np.linspace(-70, 70, rows), np.arange(2 * rows) * 180 / rows
    coordinates = {
        "lat": ("lat", north, {"units": "degrees_north"}),
        "lon": ("lon", east, {"units": "degrees_east"}),
    }

    def waves(degrees):
        numbers, phases = rng.integers(1, rows // 12, 200), rng.uniform(0, 7, 200)
        return np.cos(np.radians(degrees)[:, None] * numbers + phases)

    for name in ["truth", *(f"member-{k}" for k in range(20))]:
        field = (waves(north) @ waves(east).T / 7).astype("f4")
        xr.Dataset({"x": (("lat", "lon"), field)}, coordinates).to_netcdf(f"{name}.nc")
    seen = xr.load_dataset("truth.nc")["x"].to_series().sample(size // 100, random_state=rng)
    observed = (seen + rng.normal(size=len(seen))).reset_index(name="value")
    observed.assign(variable="x", error=1.0).to_csv("seen.csv", index=False)
    return sorted(glob.glob("member-*.nc"))


def nedas(files, radius):
    """Its time with a process for each core. NEDAS_PYTHON names an interpreter that has it."""
    if "NEDAS_PYTHON" not in os.environ:
        return "not run"
    python, script = Path(os.environ["NEDAS_PYTHON"]), ROOT / "benchmarks/nedas_letkf.py"
    line = [python.with_name("mpiexec"), "-n", CORES, python, script, radius, "seen.csv", *files]
    before = xr.load_dataset(files[0])
    time = seconds(lambda: subprocess.check_call(list(map(str, line))))
    assert not xr.load_dataset(files[0]).equals(before)
    return f"{time:.0f} s"


def sizes():
    def row(size):
        with scratch():
            files, radius = write_globe(size), 2.5e5 / size**0.5
            line = f"analyse {' '.join(files)} --observations seen.csv"
            runs = (
                fetpf(f"{line} -o adaptive"),
                fetpf(f"{line} -o letkf --filter letkf --radius {radius} --outlier inf"),
            )
            cells = [f"{x['wall_seconds']:.0f} s, {x['megabytes']:.0f} MB" for x in runs]
            numpy = seconds(lambda: analyse_files(files, "seen.csv", "numpy", radius))
            with (
                netCDF4.Dataset("numpy/member-0.nc") as a,
                netCDF4.Dataset("letkf/member-0.nc") as b,
            ):
                assert np.abs(a["x"][:] - b["x"][:]).max() < 1e-4
            return f"{size:,}", *cells, f"{numpy:.0f} s", nedas(files, radius)

    header = ["Variables", "Adaptive", "LETKF", "NumPy's LETKF", "NEDAS's LETKF"]
    table(header, map(row, (200_000, 2_000_000)))


def columns(size=50_000, levels=40):
    """The same waves on many levels. A vertical radius, however long, keeps them from sharing."""
    depth = xr.DataArray(np.arange(levels, dtype="f4"), dims="depth", attrs={"positive": "down"})
    with scratch():
        files = write_globe(size)
        for name in files:
            (xr.load_dataset(name) * np.cos(depth / 9)).assign_coords(depth=depth).to_netcdf(name)
        pd.read_csv("seen.csv").assign(level=0.0).to_csv("seen.csv", index=False)
        line = f"analyse {' '.join(files)} --observations seen.csv --filter letkf"
        line += f" --radius {2.5e5 / size**0.5}"
        runs = fetpf(f"{line} -o shared"), fetpf(f"{line} -o apart --vertical-radius 1e9")
        xr.testing.assert_allclose(
            *(xr.load_dataset(f"{x}/{files[0]}") for x in ("shared", "apart")), atol=1e-5
        )
    cells = (f"{x['wall_seconds']:.0f} s, {x['megabytes']:.0f} MB" for x in runs)
    table(["Variables", "By column", "By variable"], [(f"{size * levels:,}", *cells)])


if __name__ == "__main__":
    main(workers, sea, sizes, columns)
