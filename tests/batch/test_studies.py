"""Further scores, another model's truths, replays, growing and tuned sweeps, and comparisons."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import default_precision, key

import fetpf_jax as fj

SHORT = {"runs": 3, "cycles": 40, "spinup": 10}


def walk(noise=1.0):
    return fj.local_level(level_variance=noise, observation_variance=1.0)


def farthest(ensemble, weights, truth):
    return jnp.max(weights[:, None] * abs(ensemble - truth))


@pytest.mark.parametrize("filter", [fj.ETKF(1.1), fj.Bootstrap()])
def test_scores_are_those_of_the_replayed_run(filter):
    problem, truths = (key(3), filter, fj.lorenz63(), 20), {"true_model": fj.lorenz63(rho=29.0)}
    scores = {"CRPS": "crps", "energy": "energy", "farthest": farthest}
    found = fj.twin_experiment(*problem, **SHORT, **truths, scores=scores)
    twin, result = fj.replay(*problem, 2, cycles=40, **truths, keep_ensembles=True)
    weights = np.full((40, 20), 0.05) if result.weights is None else result.weights
    kept = result.ensembles[10:], twin.states[10:], weights[10:]
    assert found.rmse[2] == pytest.approx(fj.rmse(result.mean[10:], kept[1]))
    assert found.extra["CRPS"][2] == pytest.approx(fj.crps(*kept).mean())
    assert found.extra["energy"][2] == pytest.approx(fj.energy_score(*kept).mean())
    own = [farthest(x, w, truth) for x, truth, w in zip(*kept, strict=True)]
    assert found.extra["farthest"][2] == pytest.approx(np.mean(own))


@pytest.mark.slow
def test_a_replay_has_the_very_truth_after_chaos_has_magnified_any_round_off():
    with default_precision():
        problem = key(), fj.ETKF(1.1), fj.lorenz63(), 10
        last = {"last": lambda ensemble, weights, truth: truth[0]}
        found = fj.twin_experiment(*problem, runs=5, cycles=1200, spinup=1199, scores=last)
        assert fj.replay(*problem, 4, cycles=1200)[0].states[-1, 0] == found.extra["last"][4]


def test_a_wrong_model_has_the_error_that_its_gain_implies():
    # A filter that assumes a noise of 1 settles at this gain, whatever the truth's noise is.
    gain = (5**0.5 - 1) / 2
    variance = ((1 - gain) ** 2 * 9 + gain**2) / (1 - (1 - gain) ** 2)
    found = fj.twin_experiment(
        key(), fj.ETKF(), walk(), 400, runs=4, cycles=500, spinup=50, true_model=walk(9.0)
    )
    # The RMSE of 1,800 rows, which are correlated by 0.4, has an error of 2%.
    assert found.rmse.mean() == pytest.approx(variance**0.5, rel=0.07)


def test_a_users_score_gets_the_models_structure():
    like = {"level": jnp.zeros(()), "idle": jnp.zeros(2)}
    model = fj.StateSpaceModel(
        lambda key, x, *_: x,
        fj.GaussianObservation(lambda x: x["level"][None], 1.0),
        initial=lambda key: {"level": fj.gaussian(key, ()), "idle": jnp.array([1.0, 7.0])},
        like=like,
    )
    scores = {"sum": lambda members, weights, truth: weights @ members["idle"] @ truth["idle"]}
    found = fj.twin_experiment(key(), fj.ETKF(), model, 4, **SHORT, scores=scores)
    np.testing.assert_allclose(found.extra["sum"], 50)
    twin, result = fj.replay(key(), fj.ETKF(), model, 4, 0, cycles=40)
    error = np.sqrt(np.mean((result.mean["level"] - twin.states["level"])[10:] ** 2) / 3)
    assert error == pytest.approx(found.rmse[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": ["crps"]}, "must be a dict"),
        ({"scores": {"a": "brier"}}, "a function or one of"),
        ({"scores": {"rmse": "crps"}}, "cannot name a score"),
        ({"scores": {"a": lambda x, w, truth: w}}, "'a' must give one number"),
        ({"true_model": fj.lorenz63(interval=1.0)}, "same states"),
        ({"true_model": fj.lorenz63()}, "the model's interval"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fj.twin_experiment(key(), fj.ETKF(), walk(), 4, **SHORT, **options)


def inflated(inflation, noise):
    return None if (inflation, noise) == (1.5, 2.0) else (fj.ETKF(inflation), walk(noise), 4)


def test_a_sweep_grows_and_computes_only_what_is_new(folder):
    options = {"cycles": 20, "spinup": 2, "scores": {"own": farthest}}
    options["true_model"] = lambda inflation, noise: walk(2 * noise)
    small = fj.sweep(
        inflated, {"inflation": [1.5, 1.0], "noise": [2.0]}, runs=2, path="a.nc", **options
    )
    small["spread"][1, 0, 1] = -1  # This shows that finished runs are not done again.
    small.to_netcdf("a.nc", engine="h5netcdf")
    grid, heard = {"inflation": [1.0, 1.2, 1.5], "noise": [1.0, 2.0]}, []
    grown = fj.sweep(
        inflated, grid, runs=3, path="a.nc", progress=lambda *x: heard.append(x), **options
    )
    assert (heard[0], heard[-1]) == ((40, 300), (300, 300))
    assert grown["spread"].sel(inflation=1.0, noise=2.0, run=1) == -1
    xr.testing.assert_allclose(grown["own"], fj.sweep(inflated, grid, runs=3, **options)["own"])
    xr.testing.assert_identical(grown, fj.load_result("a.nc"))
    assert grown["rmse"].isnull().sum() == 3
    assert (grown["failed_runs"].sum(), fj.plot(grown).get_suptitle()) == (0, "")


def test_a_command_grows_along_a_radius(fetpf):
    line = "sweep --model lorenz96 --set size=8 --filter letkf --runs 2 --cycles 6 --spinup 0"
    first = json.loads(fetpf(f"{line} --grid radius=1 --json").out)["points"]
    fetpf(f"{line} --grid radius=1,2")
    assert json.loads(fetpf(f"{line} --grid radius=1,2 --json").out)["points"][:1] == first


def test_an_axis_that_xarray_would_swallow_is_named():
    with pytest.warns(UserWarning, match=r"'method' is also a keyword.*sel\(\{'method'"):
        fj.sweep(lambda method: (fj.ETKF(), walk(), 4), {"method": ["ETKF"]}, **SHORT)


@pytest.mark.slow
def test_each_point_is_tuned_once_in_the_names_that_it_has(folder, monkeypatch):
    def setup(kind):
        return {"Kalman": fj.ETKF(3.0), "particles": fj.Bootstrap()}[kind], walk(), 30

    options = {"runs": 4, "cycles": 200, "spinup": 20, "path": "a.nc", "tune": "inflation"}
    first = fj.sweep(setup, {"kind": ["Kalman"]}, **options)
    # The exact filter needs no inflation, and its RMSE is the root of its gain.
    assert first["filter.inflation"].item() == pytest.approx(1, abs=0.12)
    assert first["rmse"].mean() == pytest.approx(0.786, rel=0.08)
    monkeypatch.setattr("fetpf_jax.batch.tuning.points.tune", None)
    both = fj.sweep(setup, {"kind": ["particles", "Kalman"]}, **options | {"runs": 5})
    assert both["tuned"].values.tolist() == ["{}", first["tuned"].item()]
    assert fj.compare(both, "kind")["filter.inflation"].notna().tolist() == [False, True]
    with pytest.raises(ValueError, match="no filter of this sweep has a setting 'radius'"):
        fj.sweep(setup, {"kind": ["Kalman"]}, tune="radius")


def sweep_of(rmse, **axes):
    """A sweep's dataset that has these errors, and a spread of 1."""
    dims, rmse = [*axes, "run"], np.asarray(rmse, float)
    variables = {"rmse": rmse, "spread": 0 * rmse + 1, "status": np.isnan(rmse).astype(int)}
    found = xr.Dataset(
        {name: (dims, x) for name, x in variables.items()}, axes, {"format": "fetpf-sweep"}
    )
    return found.assign(failed_runs=found["status"].sum("run"))


def test_compare_is_not_flattered_by_many_settings_and_pairs_its_runs():
    rng = np.random.default_rng(0)
    rmse = 1.5 + 0.2 * rng.normal(size=200) + 0.05 * rng.normal(size=(2, 300, 200))
    rmse[1] = rmse[1, 0] + 0.1  # This method has no use for the setting.
    table = fj.compare(sweep_of(rmse, kind=["many", "one"], setting=range(300)), "kind", "one")
    many = table.loc["many"]
    # The best of 300 equal settings would seem 3 standard errors better on the runs that chose it.
    assert many["rmse"] == pytest.approx(rmse[0, rmse[0, :, ::2].sum(1).argmin(), 1::2].mean())
    assert many["difference_error"] == pytest.approx(0.05 * 2**0.5 / 10, rel=0.25)
    assert many["difference"] == pytest.approx(-0.1, abs=3 * many["difference_error"])
    assert many["standard_error"] == pytest.approx(0.02, rel=0.25)
    assert np.isnan(table.loc["one", "setting"])


def test_compare_avoids_failures_counts_lost_runs_and_names_an_edge():
    rmse = [[[1, 1, np.nan, 1], [2, np.nan, 2, 4], [2.5] * 4], [[2.4] * 4, [2.3] * 4, [2.2] * 4]]
    with pytest.warns(UserWarning, match="best tau for .*'b'.* is 3, an end of the grid") as heard:
        table = fj.compare(sweep_of(rmse, kind=["a", "b"], tau=[1, 2, 3]), "kind")
    assert len(heard) == 1
    columns = ["tau", "rmse", "difference", "runs", "failed_runs", "lost_runs"]
    np.testing.assert_allclose(table[columns], [[2, 4, 0, 2, 1, 2], [3, 2.2, -1.8, 2, 0, 0]])


def test_further_axes_get_panels_and_a_comparison_gets_curves():
    axes = {"kind": ["$b", "a"], "members": [5, 10, 20, 40], "noise": [1, 2, 3], "tau": [1, 2]}
    dataset = sweep_of(np.random.default_rng(0).uniform(1, 2, (2, 4, 3, 2, 4)), **axes)
    figure = fj.plot(dataset, score="spread", axis="noise")
    assert [len(x.containers) for x in figure.axes] == [2] * 8
    assert (figure.axes[-1].get_xlabel(), figure.axes[0].get_ylabel()) == ("noise", "spread")
    table = fj.compare(dataset, ["kind", "members"])
    (panel,) = fj.plot(table).axes
    assert [x.get_label() for x in panel.containers] == [r"\$b", "a"]
    np.testing.assert_allclose(
        panel.containers[1][0].get_ydata().astype(float), table.loc["a", "rmse"]
    )
    for options in [{"score": "crps"}, {"axis": "run"}]:
        with pytest.raises(ValueError, match="must be one of"):
            fj.plot(dataset, **options)


def test_the_command_prints_each_filter_at_its_best(fetpf):
    line = "sweep --model local_level --members 10 --runs 4 --cycles 30 --spinup 0"
    line += " --grid filter=etkf,bootstrap --grid inflation=1.0,9.0"
    assert "At the best settings" in fetpf(line).out
    rows = json.loads(fetpf(f"{line} --json").out)["comparison"]
    assert [(x["filter"], x.get("inflation")) for x in rows] == [("etkf", 1.0), ("bootstrap", None)]
