import jax
import pandas as pd
import pytest

import fetpf_jax as fj
from fetpf_jax.batch import paper


@pytest.mark.slow
def test_the_full_reproduction_scores_the_settings_that_its_search_chose(
    fetpf, folder, monkeypatch
):
    """Every experiment of the full protocol, at its smallest size and for a few cycles."""

    def smallest(experiment):
        sizes = {
            x: experiment.grid[x][:1] for x in ("members", "synthetic_size") if x in experiment.grid
        }
        return experiment._replace(grid=experiment.grid | sizes)

    full, search = paper.experiments(quick=False), paper.search()
    monkeypatch.setattr(paper, "experiments", lambda _: {x: smallest(full[x]) for x in full})
    monkeypatch.setattr(paper, "search", lambda: smallest(search))
    monkeypatch.setattr(paper, "protocol", lambda _: {"runs": 2, "cycles": 12, "spinup": 2})
    fetpf("reproduce -o out")

    figures = {path.stem for path in folder.glob("out/*.png")}
    assert figures == {"one-target", "two-targets", "synthetic-size", "best-settings"}
    table = pd.read_csv("out/results.csv")
    assert set(table["experiment"]) == {*full, "best"}
    assert not table["failed_runs"].any()
    for name, filter in (
        ("etpf", fj.ETPF(0.04)),
        ("fetpf", fj.FETPF(fj.LORENZ63_CLIMATOLOGY, 100, 1)),
    ):
        alone = fj.twin_experiment(
            jax.random.key(0), filter, fj.lorenz63(), 5, runs=2, cycles=12, spinup=2
        )
        first = table[table["experiment"] == name].iloc[0]
        assert first["rmse"] == pytest.approx(alone.rmse.mean(), abs=1e-3)
    searched = fj.load_result("out/search.nc")["rmse"].mean("run").sel(members=5)
    for method in paper.TUNABLE:
        best = searched.sel({"method": method}).argmin("setting").item()
        setting = paper.describe_setting(method, best)
        assert f"method={method}; members=5; setting={setting}" in table["settings"].values
