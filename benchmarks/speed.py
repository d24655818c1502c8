"""Times, side by side: `python benchmarks/speed.py [SECTION ...]`, on an idle machine."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpy_baseline
import ot
from common import CORES, fetpf, key, main, mean_and_error, seconds, side_by_side, table, verdict
from scipy.spatial.distance import cdist

import fetpf_jax as fj
from fetpf_jax.assimilation.batch import compiler_options
from fetpf_jax.numerics.draws import subkey

P = fj.LORENZ63_CLIMATOLOGY


def real_problems(members, count):
    problems = []
    numpy_baseline.run(0, members, count + 100, 100, problems=problems)
    return problems, [jnp.array(np.array(x)) for x in zip(*problems, strict=True)]


def microseconds(filter, model, members, runs=20, cycles=10_000):
    """Wall time per run and cycle, compile time apart."""
    scores = fj.twin_experiment(key(0), filter, model, members, runs=runs, cycles=cycles, spinup=0)
    return 1e6 * scores.run_seconds / (runs * cycles)


def solve():
    """POT is handed its costs; the native solver computes them, and is called once per problem."""

    def compare(members, target):
        count = 500 if members < 100 else 150
        problems, stacked = real_problems(members, count)
        prepared = [
            (w, np.ones(members) / members, cdist(s, t, "sqeuclidean")) for s, w, t in problems
        ]
        native = jax.jit(lambda arrays: jax.lax.map(lambda x: fj.Exact()(*x)[1], arrays))
        assert not native(stacked).any()
        theirs, ours = side_by_side(
            lambda: seconds(lambda: [ot.emd(*x) is None for x in prepared]),
            lambda: seconds(lambda: native(stacked)),
            repeats=9,
        ) * (1e6 / count)
        return (
            f"{members + 100} x {members}",
            f"{theirs:.0f}",
            f"{ours:.1f}",
            f"{theirs / ours:.1f}",
            target,
            verdict(theirs / ours >= target),
        )

    table(
        ["One solve", "`ot.emd`, µs", "Native, µs", "Ratio", "Target", ""],
        map(compare, (5, 20, 100), (10, 6, 4)),
    )


def protocol():
    """The baseline's cost per cycle is constant, so it runs a part of the cycles."""

    def compare(name, members, runs, target, transport, cycles=10_000, repeats=3):
        short = 2000 if runs == 1 else 400 if members < 100 else 200

        def baseline():
            return (
                1e6
                * numpy_baseline.timed_runs(runs, min(runs, CORES), members, short, 0)[1]
                / (runs * short)
            )

        filter = fj.FETPF(P, transport=transport)
        theirs, ours = side_by_side(
            baseline,
            lambda: microseconds(filter, fj.lorenz63(), members, runs, cycles),
            repeats=repeats,
        )
        return (
            name,
            f"{theirs:.0f}",
            f"{ours:.1f}",
            f"{theirs / ours:.1f}",
            target or "",
            verdict(theirs / ours >= target) if target else "",
        )

    cases = [
        ("N = 5, 20 runs, all cores", 5, 20, 30, fj.Exact()),
        ("N = 5, one run, one process", 5, 1, 25, fj.Exact(), 10_000, 5),
        ("N = 100, 20 runs, all cores", 100, 20, 4, fj.Exact(), 10_000, 1),
        ("N = 5, 20 runs, POT callback", 5, 20, 0, fj.Exact(native=False), 500, 1),
    ]
    table(
        ["Per run and cycle", "NumPy + POT, µs", "This, µs", "Ratio", "Target", ""],
        (compare(*case) for case in cases),
    )


def startup():
    def overhead():
        printed = fetpf("run --cycles 500")
        return printed["wall_seconds"] - printed["run_seconds"]

    bare = [sys.executable, "-c", "import jax"]
    theirs, ours = side_by_side(
        lambda: seconds(lambda: subprocess.check_call(bare)), overhead, repeats=5
    )
    row = (
        f"{theirs:.2f}",
        f"{ours:.2f}",
        f"{ours / theirs:.1f}",
        "at most 5",
        verdict(ours <= 5 * theirs),
    )
    table(["`import jax`, s", "`fetpf run` less its run time, s", "Ratio", "Target", ""], [row])


def scaling():
    before, *larger, after = map(fetpf, ["run", "run --cycles 100000", "run --runs 200", "run"])
    usual = (before["run_seconds"] + after["run_seconds"]) / 2
    rows = [("The defaults", f"{usual:.2f}", 1, f"{before['megabytes']:.0f}", "")]
    for name, printed in zip(["`--cycles 100000`", "`--runs 200`"], larger, strict=True):
        ratio = printed["run_seconds"] / usual
        rows.append(
            (
                name,
                f"{printed['run_seconds']:.2f}",
                f"{ratio:.1f}",
                f"{printed['megabytes']:.0f}",
                verdict(ratio <= 11),
            )
        )
    table(["`fetpf run`", "Run time, s", "Ratio", "Peak memory, MB", "At most 11"], rows)


def stages():
    """Each stage in a loop of its own, for 10 runs on one core; and the whole cycle."""
    model, (sources, weights, targets) = fj.lorenz63(), real_problems(5, 2000)[1]
    plans = jax.vmap(fj.Exact())(sources, weights, targets)[0]
    keys, (factor,) = subkey(key(0), np.arange(2000)), fj.FETPF(P).prepared(3).target
    parts = {
        "Transport": (lambda *x: fj.Exact()(*x)[1], sources, weights, targets),
        "Drawing the synthetic members": (lambda k: factor.colour(fj.gaussian(k, (100, 3))), keys),
        "Applying the plan": (lambda plan, x: plan.T @ x, plans, sources),
        "RK4": (jax.vmap(lambda x: model.advance(None, x, 0.0, None)), targets),
        "Weights": (
            lambda x: jax.nn.softmax(model.observation.log_likelihoods(x, x[0, :1])),
            sources,
        ),
        "Shrinkage estimate": (lambda x: fj.RBLW()(x, (factor,)).gamma, targets),
    }

    def measure(function, *arrays):
        program = jax.jit(
            lambda arrays: jax.lax.map(lambda x: function(*x), arrays, batch_size=10),
            compiler_options=compiler_options(),
        )
        return f"{np.median([seconds(lambda: program(arrays)) for _ in range(9)]) * 1e6 / 2000:.1f}"

    whole = CORES * side_by_side(lambda: microseconds(fj.FETPF(P), model, 5, 10 * CORES, 2000))[0]
    table(
        ["Stage", "µs of a core"],
        [
            *((name, measure(*part)) for name, part in parts.items()),
            ("The whole twin cycle", f"{whole:.1f}"),
        ],
    )


def growth():
    def measure(members, synthetic, size):
        model = fj.lorenz63() if size == 3 else fj.lorenz96(size)
        cycles = 3000 if members * size < 100 and synthetic < 1000 else 300
        time = microseconds(
            fj.FETPF(1.0 if size > 3 else P, synthetic), model, members, 2 * CORES, cycles
        )
        return members, synthetic, size, f"{CORES * time:.0f}"

    sizes = [
        (5, 100, 3),
        (20, 100, 3),
        (100, 100, 3),
        (400, 100, 3),
        (5, 1000, 3),
        (5, 10_000, 3),
        (5, 100, 40),
        (5, 100, 400),
    ]
    table(["N", "M", "n", "µs of a core per cycle"], (measure(*each) for each in sizes))


def sinkhorn():
    def compare(members, name, transport):
        sources, weights, targets = real_problems(members, 100)[1]
        exact, moved = (
            jax.vmap(each.move)(sources, weights, targets)[0] for each in (fj.Exact(), transport)
        )
        distance = np.sqrt(
            np.sum((moved - exact) ** 2, axis=(1, 2)) / np.sum(members * exact.var(axis=1), axis=1)
        ).mean()
        filter = fj.FETPF(P, inflation=1.45, transport=transport)
        scores = fj.twin_experiment(
            key(0), filter, fj.lorenz63(), members, runs=6, cycles=1200, spinup=200
        )
        return (
            members,
            name,
            f"{distance:.0%}",
            mean_and_error(scores.rmse),
            f"{CORES * scores.run_seconds * 1e6 / 7200:.0f}",
        )

    transports = {"`Exact()`": fj.Exact()} | {
        f"`Sinkhorn({x})`": fj.Sinkhorn(x) for x in (0.2, 0.05, 0.02)
    }
    header = [
        "N",
        "Transport",
        "Distance from the exact analysis, over its spread",
        "RMSE",
        "µs of a core per cycle",
    ]
    table(header, (compare(members, *item) for members in (5, 20) for item in transports.items()))


def gradient():
    model = fj.lorenz63()
    twin = fj.simulate(key(0), model, 1000)
    ensemble = model.sample_ensemble(key(1), 5, twin.initial_state)

    def compare(name, filter, runs):
        def loss(filter):
            def run(key):
                options = {"gradient_window": 8, "throw": False}
                return fj.assimilate(
                    key, filter, model, ensemble, twin.observations, **options
                ).mean

            return fj.rmse(jax.vmap(run)(subkey(key(2), np.arange(runs))), twin.states).mean()

        programs = [jax.jit(f).lower(filter).compile() for f in (loss, jax.value_and_grad(loss))]
        measures = (lambda f=f: seconds(lambda: f(filter)) for f in programs)
        value, both = side_by_side(*measures, repeats=25) * 1e3 / runs
        return (
            name,
            runs,
            f"{value:.0f}",
            f"{both:.0f}",
            f"{both / value:.1f}",
            verdict(both <= 4 * value),
        )

    cases = [
        ("exact", fj.FETPF(P), 1),
        ("exact", fj.FETPF(P), 12),
        ("exact, second order", fj.FETPF(P, second_order=True), 1),
        ("exact, second order", fj.FETPF(P, second_order=True), 12),
        ("Sinkhorn", fj.FETPF(P, transport=fj.Sinkhorn()), 1),
    ]
    header = ["FETPF, N = 5", "Runs", "Value, µs per cycle", "With gradient", "Ratio", "At most 4"]
    table(header, (compare(*case) for case in cases))


def rows():
    """`fetpf assimilate` on long files."""

    def measure(count):
        with tempfile.TemporaryDirectory() as folder:
            path, twin = Path(folder, "long.csv"), fj.simulate(key(0), fj.local_level(), count)
            np.savetxt(
                path,
                np.c_[twin.times, twin.observations],
                "%.2f",
                ",",
                header="time,y",
                comments="",
            )
            printed = fetpf(f"assimilate {path} -o {folder}/out.nc --members 10 --synthetic 10")
        return f"{count:,}", f"{printed['wall_seconds']:.0f}", f"{printed['megabytes']:.0f}"

    table(["Rows", "Wall time, s", "Peak memory, MB"], map(measure, (10**5, 10**6)))


if __name__ == "__main__":
    main(solve, protocol, startup, scaling, stages, growth, sinkhorn, gradient, rows)
