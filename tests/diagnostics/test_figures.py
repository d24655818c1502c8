import numpy as np
import xarray as xr
from helpers import P, key, lorenz_problem

import fetpf_jax as fj
from fetpf_jax.batch.tuning.loop import History
from fetpf_jax.diagnostics.plots.paper import best_figure


def test_a_result_shows_its_numbers():
    model, twin, ensemble = lorenz_problem(30)
    result = fj.assimilate(
        key(), fj.FETPF(P), model, ensemble, twin.observations, keep_ensembles=True
    )
    labels = {"names": model.names, "observed_names": model.observed_names}
    dataset = fj.to_xarray(result, **labels, observations=twin.observations, truth=twin.states)
    *states, observed, size, gamma, ranks = fj.plot(dataset).axes
    drawn = {line.get_label(): line.get_ydata() for line in states[0].lines}
    for label, values in {
        "observation": twin.observations,
        "estimate": result.mean,
        "truth": twin.states,
    }.items():
        np.testing.assert_array_equal(drawn[label], values[:, 0])
    np.testing.assert_array_equal(size.lines[0].get_ydata(), result.effective_size)
    np.testing.assert_array_equal(gamma.lines[0].get_ydata(), result.gamma)
    np.testing.assert_allclose(
        observed.lines[0].get_ydata(), (twin.observations - result.innovation)[:, 0]
    )
    counts = fj.rank_histogram(result.ensembles, twin.states)
    np.testing.assert_allclose([bar.get_height() for bar in ranks.patches], counts / counts.mean())

    assert [x.get_ylabel() for x in fj.plot(dataset, "estimates").axes] == [*"xyz", "x\n(observed)"]
    innovations, *others = fj.plot(dataset, "diagnostics").axes
    scores = result.innovation / result.innovation_variance**0.5
    np.testing.assert_allclose(innovations.lines[0].get_ydata(), scores[:, 0])
    assert [x.get_ylabel() for x in others] == [x.get_ylabel() for x in (size, gamma, ranks)]


def test_no_panel_shows_a_constant_and_a_note_names_what_is_left_out():
    model = fj.StateSpaceModel(
        lambda key, state, t0, t1: state,
        fj.GaussianObservation(lambda x: 10 * x[:1], 1.0),
        initial=fj.Gaussian(np.arange(11.0), [1, 0, *[1] * 9]),
    )
    start, ys = fj.FilterState(model.sample_ensemble(key(), 20), time=1900), np.ones(4)
    result = fj.smooth(key(), fj.ETKF(), model, start, ys, keep_predictions=True)
    figure = fj.plot(fj.to_xarray(result, observations=ys))
    figure.draw_without_rendering()
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels == ["x0", *(f"x{k}" for k in range(2, 9)), "y0\n(observed)"]
    assert figure.get_supxlabel() == "Not shown: components x9, x10; constants x1 = 1."
    assert all(label.get_text().isdigit() for label in figure.axes[-1].get_xticklabels())


def test_a_sweep_is_a_heat_map_or_curves():
    def setup(inflation, noise):
        return fj.ETKF(inflation), fj.local_level(observation_variance=noise), 4

    dataset = fj.sweep(
        setup, {"inflation": [1, 1.1, 1.2], "noise": [1, 10, 100]}, runs=2, cycles=9, spinup=0
    )
    means = dataset["rmse"].mean("run")
    np.testing.assert_allclose(fj.plot(dataset).axes[0].images[0].get_array(), means)
    curves = fj.plot(dataset.isel(inflation=[0, 1])).axes[0].containers
    np.testing.assert_allclose(
        [curve.lines[0].get_ydata().astype(float) for curve in curves], means[:2]
    )


def test_the_comparison_has_a_curve_per_method():
    def summary(values, **axes):
        value = xr.DataArray(values, axes)
        zero = xr.zeros_like(value, int)
        return xr.Dataset(
            {
                "value": value,
                "standard_error": value / 10,
                "failed_runs": zero,
                "pending_runs": zero,
            }
        )

    best = summary([[3.0, 2.0], [5.0, 4.0]], method=["a", "b"], members=[5, 10])
    axes = best_figure({"best": best, "bootstrap": summary([1.0], members=[100])}).axes[0]
    drawn = {curve.get_label(): list(curve.lines[0].get_ydata()) for curve in axes.containers}
    assert drawn == {"a": [3, 2], "b": [5, 4]}


def test_a_tuning_shows_its_steps_and_a_result_that_lies_apart_from_them():
    steps = {"rate": np.linspace(9, 5, 30), "pair": np.arange(60.0).reshape(30, 2)}
    history = History(np.linspace(3, 2, 30), np.ones(30), np.zeros(30, int), steps)
    result = {"rate": np.array(1.0), "pair": np.array([70.0, 80.0])}
    tuned = fj.Tuned(fj.ETKF(), fj.lorenz63(), 5, result, history, 2.0, 3.0, 1000)
    _, _, rate, pair = fj.plot(tuned).axes
    np.testing.assert_array_equal(rate.lines[0].get_ydata(), steps["rate"])
    np.testing.assert_array_equal(rate.collections[0].get_offsets(), [[30, 1]])
    np.testing.assert_array_equal(pair.collections[0].get_offsets(), [[30, 70], [30, 80]])
    assert rate.get_ylim()[0] < 1


def test_a_map_with_a_cyclic_halo_is_drawn_as_cells():
    north, east = np.meshgrid([0.0, 1, 2], [3.0, 1, 2, 3, 1], indexing="ij")
    values, dims = (
        np.pad(np.ones((1, 3, 3)), [(0, 0), (0, 0), (1, 1)]),
        ["t_level", "row", "column"],
    )
    field = dims, np.where(values > 0, values, np.nan), {"units": "K"}
    places = {"t_latitude": (dims[1:], north), "t_longitude": (dims[1:], east), "t_level": [0.0]}
    maps = dict.fromkeys(["t_mean", "t_increment", "t_spread"], field)
    figure = fj.plot(xr.Dataset(maps, places, {"format": "fetpf-analysis"}))
    assert figure.axes[0].collections[0].get_array().shape == (3, 3)
