"""The consistent gradient against exact ones: `python benchmarks/consistent.py [SECTION ...]`."""

import functools
import warnings

import jax
import numpy as np
from common import ROOT, key, main, seconds, side_by_side, table
from gradients import TRUE, kalman_likelihood, linear_model
from judge.gradients import contracts, exact_slopes, judge_gradient
from judge.problems import generate
from matplotlib.figure import Figure

import fetpf_jax as fj

SEEDS = range(1, 60, 2)  # The even ones chose the constants.
SIZES = (25, 100, 400)
ROWS = np.asarray(fj.simulate(key(0), linear_model(TRUE), 100).observations)
warnings.filterwarnings("ignore", "this derivative")  # The pathwise ones are here to be compared.


def ours(filter, logs, key, members, **options):
    model, keys = linear_model(logs), jax.random.split(key)
    start = model.sample_ensemble(keys[0], members)
    return fj.assimilate(keys[1], filter, model, start, ROWS, throw=False, **options).log_likelihood


def cuthberts(logs, key, members):
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import autodiff, systematic

    model, keys = linear_model(logs), jax.random.split(key)
    filter = particle_filter.build_filter(
        lambda key: jax.random.normal(key, (3,)),
        lambda key, state, y: model.dynamics(key, state, 0.0, 1.0),
        lambda before, state, y: model.observation.log_likelihood(state, y),
        members,
        autodiff.stop_gradient_decorator(systematic.resampling),
    )
    states = cuthbert.filter(filter, ROWS, filter.init_prepare(key=keys[0]), key=keys[1])
    return states.log_normalizing_constant[-1]


ESTIMATORS = {
    "ETPF(0), consistent": functools.partial(ours, fj.ETPF(0), gradient="consistent"),
    "Adaptive(), consistent": functools.partial(ours, fj.Adaptive(), gradient="consistent"),
    "Bootstrap(0, 1), consistent": functools.partial(
        ours, fj.Bootstrap(0, 1), gradient="consistent"
    ),
    "cuthbert, stop-gradient": cuthberts,
    "Bootstrap(0, 1), pathwise": functools.partial(ours, fj.Bootstrap(0, 1)),
    "ETPF(0), pathwise, window of 8": functools.partial(ours, fj.ETPF(0), gradient_window=8),
}


def members():
    """Bias and noise over 32 keys, for the worst of three parameters, in standard errors."""
    exact = jax.jit(jax.grad(kalman_likelihood))(TRUE, ROWS)
    unit = np.sqrt(-np.diag(jax.jit(jax.hessian(kalman_likelihood))(TRUE, ROWS)))

    def errors(estimator, size):
        slope = jax.jit(jax.grad(functools.partial(estimator, members=size)))
        found = (np.array([slope(TRUE, key(k)) for k in range(1, 33)]) - exact) / unit
        return abs(found.mean(axis=0)).max(), found.std(axis=0, ddof=1).max()

    found = {name: np.array([errors(x, size) for size in SIZES]) for name, x in ESTIMATORS.items()}
    rows = ((name, *(f"{a:.2f}, {b:.2f}" for a, b in x)) for name, x in found.items())
    table(["Bias, noise", *(f"N = {size}" for size in SIZES)], rows)
    figure = Figure((9, 3.6), layout="constrained")
    for column, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for name, x in found.items():
            axes.plot(SIZES, x[:, column], "o-" if "consistent" in name else "s--", label=name)
        axes.set(xscale="log", yscale="log", xlabel="Members", title=["Bias", "Noise"][column])
        axes.set_xticks(SIZES, SIZES)
        axes.minorticks_off()
    figure.axes[0].set_ylabel("Standard errors")
    figure.axes[0].set_yticks([0.1, 0.3, 1, 3], [0.1, 0.3, 1, 3])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(ROOT / "docs/figures/gradients.png", dpi=100)


def held_out():
    """Generated problems whose dynamics contract, with 400 members and 8 keys."""
    filters = {"`ETPF(0)`": fj.ETPF(0), "`Adaptive()`": fj.Adaptive()}

    def rows():
        for problem in filter(contracts, map(generate, SEEDS)):
            if (slopes := exact_slopes(problem)) is not None:
                errors = [judge_gradient(x, problem, slopes, 400) for x in filters.values()]
                yield problem.describe(), *(f"{a:.2f}, {b:.2f}" for a, b in errors)
                jax.clear_caches()

    table(["Bias, noise", *filters], rows())


def cost():
    """The consistent gradient's time and memory, over the pathwise one's, for 8 runs."""

    def row(name, filter, size):
        def compiled(gradient):
            slope = jax.grad(functools.partial(ours, filter, members=size, gradient=gradient))
            return jax.jit(jax.vmap(slope, (None, 0))).lower(TRUE, keys).compile()

        keys = jax.random.split(key(1), 8)
        both = [compiled(x) for x in ("consistent", "pathwise")]
        timers = (functools.partial(seconds, functools.partial(x, TRUE, keys)) for x in both)
        times = side_by_side(*timers, repeats=7)
        memories = [x.memory_analysis().temp_size_in_bytes for x in both]
        return name, size, *(f"{a / b:.2f}" for a, b in (times, memories))

    cases = [
        ("`Bootstrap(0, 1)`", fj.Bootstrap(0, 1), 1000),
        ("`ETPF(0)`", fj.ETPF(0), 100),
        ("`FETPF(1.0)`", fj.FETPF(1.0), 10),
        ("`Adaptive()`", fj.Adaptive(), 100),
    ]
    table(["Filter", "N", "Time", "Memory"], (row(*x) for x in cases))


if __name__ == "__main__":
    main(members, held_out, cost)
