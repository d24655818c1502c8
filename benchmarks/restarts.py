"""Cycling through `analyse`: an ocean model by its restart files, and a chaotic twin."""

import contextlib
import functools
import io
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from common import ROOT, key, main, table
from scipy.ndimage import gaussian_filter

import fetpf_jax as fj
from fetpf_jax.cli.app import execute

warnings.simplefilter("ignore")
MEMBERS, CYCLES, SEEDS = 10, 20, 3
CONFIG = ROOT / "docs/examples/veros.toml"


@functools.cache
def channel():
    """Veros's ACC set-up after five days, and the names of what its restart files hold."""
    os.environ.update(
        VEROS_LOGLEVEL="error", VEROS_BACKEND="numpy", VEROS_HDF5_GZIP_COMPRESSION="0"
    )
    from veros import veros_routine
    from veros.setups.acc import ACCSetup

    class WithoutOutput(ACCSetup):
        @veros_routine
        def set_diagnostics(self, state):
            state.diagnostics.clear()

    model = WithoutOutput(override={"restart_output_filename": None})
    model.setup()
    for _ in range(10):
        model.step(model.state)
    return model


def write_restart(path):
    from veros.restart import write_restart

    state = channel().state
    Path(path).unlink(missing_ok=True)
    with state.settings.unlock():
        state.settings.restart_output_filename = str(path)
    write_restart(state, force=True)
    with state.settings.unlock():
        state.settings.restart_output_filename = None


def advance(path, change=None):
    """One day, from a restart file to the same file; or else a change of its temperatures."""
    from veros.restart import read_restart

    model = channel()
    variables = model.state.variables
    with model.state.settings.unlock():
        model.state.settings.restart_input_filename = str(path)
    read_restart(model.state)
    with variables.unlock():
        temp = np.array(variables.temp) + (0 if change is None else change[..., None])
        temp[:2], temp[-2:] = temp[-4:-2], temp[2:4]  # The channel's halo.
        variables.temp = temp
    for _ in range(2 * (change is None)):
        model.step(model.state)
    write_restart(path)


def temperatures(path):
    """At the current time level, and that level's index."""
    core = xr.load_dataset(path, group="core", engine="netcdf4")
    return core["temp"].values[..., int(core["tau"])], int(core["tau"])


def ocean():
    """Eight profiles a day, each of three depths."""
    variables = channel().state.variables
    wet, z = np.array(variables.maskT, bool), np.array(variables.zt)
    inner = np.zeros_like(wet)
    inner[2:-2, 2:-2] = wet[2:-2, 2:-2]
    north, east = np.array(variables.yt), np.array(variables.xt)

    def twin(seed, flags):
        rng, files = np.random.default_rng(seed), [f"member-{k}.h5" for k in range(MEMBERS)]
        for path in ["truth.h5", *files]:
            noise = np.pad(
                gaussian_filter(rng.normal(size=(30, 42, 15)), 3, mode="wrap"),
                [(2, 2)] * 2 + [(0, 0)],
            )
            shutil.copy("start.h5", path)
            advance(path, 0.5 * np.exp(z / 800) * inner * noise / noise[2:-2, 2:-2].std())
        for cycle in range(CYCLES):
            for path in ["truth.h5", *files]:
                advance(path)
            truth, tau = temperatures("truth.h5")
            i, j = (np.repeat(rng.integers(*span, 8), 3) for span in [(4, 32), (2, 44)])
            k = np.tile([14, 10, 6], 8)
            seen = {
                "lat": north[j],
                "lon": east[i],
                "depth": -z[k],
                "variable": "temp",
                "error": 0.1,
            }
            pd.DataFrame(seen | {"value": truth[i, j, k] + rng.normal(0, 0.1, 24)}).to_csv(
                "seen.csv", index=False
            )
            line = f"analyse {' '.join(files)} --observations seen.csv --config veros.toml {flags}"
            line += f" --select phony_dim_3={tau}" + " --memory memory.json" * bool(cycle)
            shutil.rmtree("analysis", ignore_errors=True)
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO() if cycle else sys.stderr),
            ):
                assert execute(line.split()) == 0
            for name in [*files, "memory.json"]:
                shutil.copy(f"analysis/{name}", name)
            if (seed, flags, cycle) == (0, "", 1):
                fj.plot(fj.load_result("analysis/summary.nc")).savefig(
                    ROOT / "docs/figures/veros.png", dpi=90
                )
        members = np.array([temperatures(path)[0][inner] for path in files])
        error = np.mean((members.mean(axis=0) - truth[inner]) ** 2) ** 0.5
        return error, members.var(axis=0, ddof=1).mean() ** 0.5 / error

    def row(name, flags):
        errors, ratios = np.transpose([twin(seed, flags) for seed in range(SEEDS)])
        return name, f"{errors.mean():.3f}", f"{errors.max():.3f}", f"{ratios.mean():.2f}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_restart("start.h5")
        shutil.copy(CONFIG, ".")
        places = {"yt": north, "xt": east, "zt": ("zt", z, {"units": "m", "positive": "up"})}
        xr.Dataset({"wet": (("zt", "yt", "xt"), inner.T.astype("i1"))}, places).to_netcdf("mesh.nc")
        rows = [("No settings", "")]
        rows += [(f"LETKF, {x} km", f"--filter letkf --radius {x}") for x in (450, 700)]
        table(
            ["Analysis", "Final RMSE, K", "The worst seed's", "Spread over error"],
            (row(*x) for x in rows),
        )


def turbulence(size=32, members=20, cycles=200):
    """Two quasi-geostrophic layers, of which a tenth of the upper one is observed each two days."""
    import pyqg_jax

    flow = pyqg_jax.qg_model.QGModel(nx=size, precision=pyqg_jax.state.Precision.DOUBLE)
    stepped = pyqg_jax.steppers.SteppedModel(flow, pyqg_jax.steppers.AB3Stepper(dt=14400.0))
    blank, unit = flow.create_initial_state(key(0)), 1e-5

    def advance(key, x, t0, t1, steps=12):
        start = stepped.initialize_stepper_state(blank.update(q=unit * x.reshape(2, size, size)))
        end = jax.lax.fori_loop(0, steps, lambda _, state: stepped.step_model(state), start)
        return end.state.q.ravel() / unit

    seen = np.sort(np.random.default_rng(0).choice(size**2, size**2 // 10, replace=False))
    axis = np.arange(size) * 1e6 / size
    places = np.tile(
        np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2), (2, 1)
    )
    geometry, error = fj.Geometry(places, places[seen], period=1e6), 0.1
    model = fj.StateSpaceModel(advance, fj.GaussianObservation(lambda x: x[seen], error**2))
    spin = jax.jit(jax.vmap(lambda x: advance(None, x, 0, 0, 12_000)))
    noise = 0.1 * jax.random.normal(key(1), (members + 1, 2, size**2))
    truth, *start = spin((noise - noise.mean(axis=2, keepdims=True)).reshape(members + 1, -1))
    twin, start = fj.simulate(key(2), model, cycles, initial_state=truth), jnp.array(start)
    forecast = jax.jit(jax.vmap(lambda x: advance(None, x, 0, 0)))

    def through_analyse():
        ensemble, memory, means, spreads = start, None, [], []
        for cycle, y in enumerate(twin.observations):
            values = np.reshape(forecast(ensemble), (members, 2, size, size))
            fields = {
                name: (("member", "y", "x"), values[:, k])
                for k, name in enumerate(["upper", "lower"])
            }
            observed = {
                "variable": "upper",
                "y": places[seen, 0],
                "x": places[seen, 1],
                "value": y,
                "error": error,
            }
            dataset = xr.Dataset(fields, {"y": axis, "x": axis})
            done = fj.analyse(
                key(cycle), dataset, observed, memory=memory, period=(1e6, 1e6), outlier=np.inf
            )
            ensemble, memory = (
                done.members.to_dataarray().transpose("member", ...).values.reshape(members, -1),
                done.memory,
            )
            means.append(ensemble.mean(axis=0))
            spreads.append(ensemble.std(axis=0, ddof=1))
        return np.array(means), np.array(spreads), done.learnt["radius"]

    def through_assimilate():
        result = fj.assimilate(key(3), fj.Adaptive(geometry), model, start, twin.observations)
        return result.mean, result.spread, result.learnt["radius"][-1]

    def row(name, run):
        mean, spread, radius = run()
        mean, spread, states = (x[cycles // 4 :] for x in (mean, spread, twin.states))
        scores = fj.rmse(mean, states), fj.spread_error_ratio(spread, mean, states)
        return name, f"{scores[0]:.4f}", f"{scores[1]:.2f}", f"{radius / 1000:.0f}"

    print(f"The climate's standard deviation is {twin.states.std():.3f}.")
    runs = [("`fj.analyse`", through_analyse), ("`fj.assimilate`", through_assimilate)]
    table(
        ["`Adaptive`, through", "RMSE", "Spread over error", "Last radius, km"],
        (row(*x) for x in runs),
    )


if __name__ == "__main__":
    main(ocean, turbulence)
