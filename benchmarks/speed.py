"""Times, side by side: `python benchmarks/speed.py [SECTION ...]`, on an idle machine."""

import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpy_baseline
import ot
from common import CORES, compared, fetpf, key, main, mean_and_error, seconds, side_by_side, table
from scipy.spatial.distance import cdist

import fetpf_jax as fj
from fetpf_jax._jax.compiler import compiler_options
from fetpf_jax._jax.draws import subkey
from fetpf_jax._jax.linalg import matmul
from fetpf_jax.shrinkage.targets import factorise_targets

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

    def compare(members):
        count = 500 if members < 100 else {100: 150, 400: 12}[members]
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
        return f"{members + 100} x {members}", *compared(theirs, ours)

    table(["One solve", "`ot.emd`, µs", "Native, µs", "Ratio"], map(compare, (5, 20, 100, 400)))


def batched():
    """The solvers that need no compiler, in batches of 16 on one core."""
    transports = fj.Exact(solver="device"), fj.Exact(solver="callback"), fj.Sinkhorn()

    def compare(members, count):
        problems = real_problems(members, count)[1]

        def timer(transport):
            def solve(arrays):
                return jax.lax.map(lambda x: transport(*x), arrays, batch_size=16)

            program = jax.jit(solve, compiler_options=compiler_options())
            assert not program(problems)[1].any()
            return lambda: seconds(lambda: program(problems)) * 1e6 / count

        times = side_by_side(*map(timer, transports), repeats=5)
        return f"{members + 100} x {members}", *(f"{x:.0f}" for x in times)

    header = ["Per problem, µs", "Device", "Callback", "`Sinkhorn()`"]
    table(header, map(compare, (5, 20, 40), (320, 160, 64)))


def protocol():
    """The baseline's cost per cycle is constant, so it runs a part of the cycles."""

    def compare(name, members, runs, solver, cycles):
        short = 1000 if runs == 1 else 200 if members < 100 else 50
        filter = fj.FETPF(P, transport=fj.Exact(solver=solver))

        def baseline():
            time = numpy_baseline.timed_runs(runs, min(runs, CORES), members, short, 0)[1]
            return 1e6 * time / (runs * short)

        times = side_by_side(
            baseline, lambda: microseconds(filter, fj.lorenz63(), members, runs, cycles)
        )
        return name, *compared(*times)

    cases = [
        ("N = 5, 20 runs, all cores", 5, 20, "native", 10_000),
        ("N = 5, one run, one process", 5, 1, "native", 10_000),
        ("N = 100, 20 runs, all cores", 100, 20, "native", 500),
        ("N = 5, 20 runs, plain JAX", 5, 20, "device", 2000),
    ]
    header = ["Per run and cycle", "NumPy + POT, µs", "This, µs", "Ratio"]
    table(header, (compare(*case) for case in cases))


def kalman():
    """One run under `jit`. Both sides give the means and the log-likelihood."""
    from cuthbert_enkf import means_and_likelihood

    def compare(name, model, members, cycles):
        twin = fj.simulate(key(0), model, cycles)
        ensemble = model.sample_ensemble(key(1), members, twin.initial_state)

        def ours(observations):
            result = fj.assimilate(
                key(2), fj.ETKF(1.04), model, ensemble, observations, throw=False
            )
            return result.mean, result.log_likelihood

        def timer(function):
            program = jax.jit(function).lower(twin.observations).compile()
            return lambda: seconds(lambda: program(twin.observations)) * 1e6 / cycles

        theirs = functools.partial(means_and_likelihood, model, twin.initial_state, members)
        return name, *compared(*side_by_side(timer(theirs), timer(ours), repeats=21))

    cases = [
        ("Lorenz '63, N = 10", fj.lorenz63(), 10, 5000),
        ("Lorenz '96, N = 40", fj.lorenz96(), 40, 500),
    ]
    table(["Per cycle", "cuthbert's EnKF, µs", "ETKF, µs", "Ratio"], (compare(*x) for x in cases))


def cholera():
    """One run of 1,000 members through pypomp's model of Dhaka, by its filter and by ours."""
    import pypomp
    from judge import dhaka

    theirs, (model, deaths) = pypomp.models.dhaka(), dhaka.load()
    members = model.sample_ensemble(key(0), 1000)
    runs = (
        lambda: theirs.pfilter(1000, key=key(1)),
        lambda: fj.assimilate(key(1), fj.Bootstrap(0, 1), model, members, deaths).log_likelihood,
    )
    times = side_by_side(*(lambda run=run: 1e3 * seconds(run) for run in runs), repeats=7)
    table(["Per run", "pypomp, ms", "This, ms", "Ratio"], [("Dhaka, N = 1,000", *compared(*times))])


def scaling():
    def measure(flags):
        printed = fetpf(f"run {flags}")
        name = f"`{flags}`" if flags else "The defaults"
        return name, f"{printed['run_seconds']:.1f}", f"{printed['megabytes']:.0f}"

    header = ["`fetpf run`", "Run time, s", "Peak memory, MB"]
    table(header, map(measure, ["", "--cycles 100000", "--runs 200"]))


def threads():
    """One run on one device, with the options of `twin_experiment` and with XLA's own."""
    model = fj.lorenz96(40_000)
    twin = fj.simulate(key(0), model, 3)
    ensemble = model.sample_ensemble(key(1), 20, twin.initial_state)

    def compare(name, filter):
        def run(ensemble):
            return fj.assimilate(key(2), filter, model, ensemble, twin.observations, throw=False)

        lowered = jax.jit(run).lower(ensemble)
        programs = lowered.compile(compiler_options()), lowered.compile()
        times = side_by_side(*(lambda f=f: seconds(lambda: f(ensemble)) for f in programs))
        return name, *(f"{1e3 * x / 3:.0f}" for x in times)

    localization = fj.Localization(model.geometry, 2)
    filters = {"ETKF": fj.ETKF(), "FETPF": fj.FETPF(1.0), "LETKF": fj.LETKF(localization)}
    header = ["ms per cycle", "Kernels on one thread", "Split among threads"]
    table(header, (compare(*item) for item in filters.items()))


def stages():
    """Each stage in a loop of its own, for 10 runs on one core; and the whole cycle."""
    model, (sources, weights, targets) = fj.lorenz63(), real_problems(5, 2000)[1]
    plans = jax.vmap(fj.Exact())(sources, weights, targets)[0]
    keys, (factor,) = subkey(key(0), np.arange(2000)), factorise_targets(P, 3)
    parts = {
        "Transport": (lambda *x: fj.Exact()(*x)[1], sources, weights, targets),
        "Drawing the synthetic members": (lambda k: factor.colour(fj.gaussian(k, (100, 3))), keys),
        "Applying the plan": (lambda plan, x: matmul(plan.T, x), plans, sources),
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
        )

    cases = [
        ("exact", fj.FETPF(P), 1),
        ("exact", fj.FETPF(P), 12),
        ("exact, second order", fj.FETPF(P, second_order=True), 1),
        ("exact, second order", fj.FETPF(P, second_order=True), 12),
        ("Sinkhorn", fj.FETPF(P, transport=fj.Sinkhorn()), 1),
    ]
    header = ["FETPF, N = 5", "Runs", "Value, µs per cycle", "With gradient", "Ratio"]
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
    main(
        solve,
        batched,
        protocol,
        kalman,
        cholera,
        scaling,
        threads,
        stages,
        sinkhorn,
        gradient,
        rows,
    )
