"""Other libraries' states, many series, and a learnt vector field.

`python benchmarks/structured.py [turbulence] [atmosphere] [overhead] [panel] [learning]`
"""

import re
import sys
import time
import warnings

from common import ROOT, key, main, seconds, side_by_side, table

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import fetpf_jax as fj

sys.path.append(str(ROOT / "tests"))
from fitting import exact_panel_fit, walks

warnings.simplefilter("ignore", fj.FilterWarning)


def first_blocks(page, count=1):
    """What the first examples of a page of the manual define."""
    text, namespace = (ROOT / "docs" / page).read_text(encoding="utf-8"), {"__name__": "example"}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:count]:
        exec(code, namespace)
    return namespace


def turbulence(cycles=200):
    model = first_blocks("large-states.md")["model"]
    twin, members = fj.simulate(key(0), model, cycles), model.sample_ensemble(key(1), 20)

    def scores(filter):
        result = fj.assimilate(key(2), filter, model, members, twin.observations, throw=False)
        error = np.fft.irfft2(result.mean.state.qh - twin.states.state.qh)[cycles // 4 :]
        error, spread = (
            np.mean(x**2) ** 0.5 for x in (error, result.spread.state.qh[cycles // 4 :])
        )
        return result, (f"{1e6 * error:.3f}", f"{spread / error:.2f}")

    def rows():
        result, cells = scores(fj.Adaptive(model.geometry))
        dataset = fj.to_xarray(result, truth=twin.states, dims={"state.qh": ["layer", "y", "x"]})
        fj.plot(dataset).savefig(ROOT / "docs/figures/turbulence.png", dpi=80)
        yield "Adaptive", *cells
        for radius in (30, 45, 70, 100):
            for inflation in (1.0, 1.02, 1.05):
                letkf = fj.LETKF(fj.Localization(model.geometry, radius), inflation)
                yield f"LETKF, {radius} km, inflation {inflation}", *scores(letkf)[1]

    table(["Filter", "RMSE, 1e-6 / s", "Spread over error"], rows())


def dry_atmosphere(layers=4):
    """dinosaur's primitive equations at T21, in a baroclinic wave. A cycle is six hours."""
    from dinosaur import (
        coordinate_systems,
        primitive_equations,
        primitive_equations_states,
        scales,
        sigma_coordinates,
        spherical_harmonic,
        time_integration,
    )

    grid, specs = (
        spherical_harmonic.Grid.T21(),
        primitive_equations.PrimitiveEquationsSpecs.from_si(),
    )
    levels = sigma_coordinates.SigmaCoordinates.equidistant(layers)
    coords = coordinate_systems.CoordinateSystem(grid, levels)
    steady, features = primitive_equations_states.steady_state_jw(coords, specs)
    orography = primitive_equations.truncated_modal_orography(features["orography"], coords)
    equations = primitive_equations.PrimitiveEquations(
        features["ref_temperatures"], orography, coords, specs
    )
    dt = specs.nondimensionalize(30 * scales.units.minute)
    step = time_integration.step_with_filters(
        time_integration.imex_rk_sil3(equations, dt),
        [time_integration.exponential_step_filter(grid, dt)],
    )

    jet, bump = steady(), primitive_equations_states.baroclinic_perturbation_jw(coords, specs)

    def initial(key):
        """A jet with a disturbance of some strength, at some longitude, after five days."""
        east, strength = jax.random.normal(key, (2,))

        def turned(modes):
            shifted = jnp.roll(grid.to_nodal(modes), jnp.round(2 * east).astype(int), axis=-2)
            return (10 + 3 * strength) * grid.to_modal(shifted)

        return time_integration.repeated(step, 240)(jet + jax.tree.map(turned, bump))

    def temperatures(state):
        return grid.to_nodal(state.temperature_variation)

    return temperatures, fj.StateSpaceModel(
        lambda key, state, t0, t1: time_integration.repeated(step, 12)(state),
        fj.GaussianObservation(lambda x: temperatures(x)[-1, ::8, ::4], 1.0),
        initial=initial,
        like=jax.eval_shape(initial, key(0)),
    )


def atmosphere(cycles=12):
    temperatures, model = dry_atmosphere()
    twin, members = fj.simulate(key(0), model, cycles), model.sample_ensemble(key(1), 20)
    problem = key(2), fj.ETKF(1.02), model, members, twin.observations
    means = {
        "No observations": fj.forecast(key(2), model, members, cycles).mean,
        "assimilate": fj.assimilate(*problem).mean,
        "smooth": fj.smooth(*problem).mean,
    }

    def row(name):
        errors = np.asarray(temperatures(means[name]) - temperatures(twin.states))
        return name, *(f"{np.mean(x**2) ** 0.5:.3f}" for x in (errors[0], errors[-1], errors))

    table(["Temperature's RMSE, K", "First cycle", "Last", "All"], map(row, means))


def overhead(cycles=500):
    def row(name, size, members, make):
        flat = fj.lorenz96(size)
        halves = {"east": jnp.zeros((2, size // 4)), "west": jnp.zeros(size // 2)}
        vector, tree = (lambda x: ravel_pytree(x)[0]), ravel_pytree(halves)[1]
        structured = fj.StateSpaceModel(
            lambda key, x, t0, t1: tree(flat.dynamics.advance(vector(x), t0, flat.interval)),
            fj.GaussianObservation(vector, flat.observation.covariance),
            flat.interval,
            like=halves,
        )
        twin = fj.simulate(key(0), flat, cycles)
        start = flat.sample_ensemble(key(1), members, twin.initial_state)
        runs = [
            lambda x=x, m=m: fj.assimilate(key(2), make(flat), m, x, twin.observations).mean
            for m, x in [(flat, start), (structured, jax.vmap(tree)(start))]
        ]
        apart = np.abs(runs[0]()[:20] - jax.vmap(vector)(runs[1]())[:20]).max()
        times = side_by_side(*(lambda run=run: seconds(run) for run in runs), repeats=7)
        return name, size, members, f"{apart:.0e}", f"{times[1] / times[0]:.2f}"

    rows = [
        ("ETKF", 40, 30, lambda model: fj.ETKF(1.03)),
        ("LETKF", 400, 10, lambda model: fj.LETKF(fj.Localization(model.geometry, 4), 1.04)),
    ]
    header = [
        "Filter",
        "Variables",
        "N",
        "Largest difference in 20 cycles",
        "Time over the flat one's",
    ]
    table(header, (row(*x) for x in rows))


def panel(members=400):
    names = "level_variance", "observation_variance"

    def level(level_variance=1.0, observation_variance=0.3):
        return fj.local_level(
            level_variance, observation_variance, initial_mean=0.0, initial_variance=1.0
        )

    def rows():
        for count in (50, 200):
            series, start = walks(count, np.random.default_rng(count)), time.perf_counter()
            tuned = fj.tune(key(0), fj.ETKF(), level, members, names, series=series)
            wall = time.perf_counter() - start
            for name, value, error in zip(names, *exact_panel_fit(series), strict=True):
                (path,) = (x for x in tuned.values if x.endswith(name))
                ours = f"{tuned.values[path]:.4f} ± {tuned.standard_errors[path]:.4f}"
                yield count, name, ours, f"{value:.4f} ± {error:.4f}", f"{wall:.0f}"

    table(["Series", "Parameter", "tune", "Exact", "Seconds"], rows())


def learning():
    page = first_blocks("learning.md")

    def row(seed):
        start, model = time.perf_counter(), page["learner"](page["Field"](key(seed)))
        tuned = fj.tune(key(seed), fj.ETKF(), model, 20, "dynamics", observations=page["ys"])
        wall = time.perf_counter() - start
        error = page["relative_error"](tuned.model.dynamics.flow.vector_field)
        return seed, f"{error:.3f}", len(tuned.history.loss), f"{wall:.0f}"

    table(["Seed", "Relative error", "Steps", "Seconds"], map(row, range(3)))


if __name__ == "__main__":
    main(turbulence, atmosphere, overhead, panel, learning)
