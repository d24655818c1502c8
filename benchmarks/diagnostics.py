"""How often `diagnose` and `check` are right, and what they cost."""

import tempfile
import warnings

import jax
import numpy as np
from common import ROOT, fetpf, key, main, seconds, side_by_side, table
from judge.problems import generate
from judge.scores import members_of, model_of

import fetpf_jax as fj

warnings.simplefilter("ignore", fj.FilterWarning)
ROWS = np.arange(200)


def false_alarms():
    """Generated problems that chose no threshold, under the adaptive filter with 100 members."""
    found = []
    for problem in map(generate, range(1, 200, 2)):
        start = members_of(problem, 100, np.random.default_rng(problem.seed))
        run = fj.Adaptive(), model_of(problem), start, problem.observations
        found.append(fj.diagnose(fj.assimilate(key(problem.seed), *run, throw=False)))
        if found[-1]:
            print(problem.describe(), [x.kind for x in found[-1]], flush=True)
    print(f"Warnings on {np.mean([bool(x) for x in found]):.1%} of {len(found)} right models.")


def power():
    """The Nile's model, filtered by `Adaptive` with 50 members, on series that break it."""
    model, error = fj.local_level(), 15099**0.5

    def row(name, truth, change=0):
        def kinds(seed):
            ys = fj.simulate(key(seed), truth, len(ROWS)).observations[:, 0] + change
            start = model.sample_ensemble(key(seed + 1000), 50)
            return fj.diagnose(
                fj.assimilate(key(seed), fj.Adaptive(), model, start, ys, throw=False)
            )

        return name, f"{np.mean([bool(kinds(seed)) for seed in range(100)]):.0%}"

    faults = [
        ("None", model),
        ("A season as large as the observation error", model, error * np.sin(ROWS * np.pi / 6)),
        ("A trend of a fifth of that error a row", model, error * ROWS / 5),
        (
            "An observation variance 4 times as large",
            fj.local_level(observation_variance=4 * error**2),
        ),
        ("One 4 times as small", fj.local_level(observation_variance=error**2 / 4)),
        ("A jump of 20 errors", model, 20 * error * (ROWS > 100)),
    ]
    table(["Fault", "Series with a warning"], (row(*x) for x in faults))

    ring, lost, warned = fj.lorenz96(), [], []
    for seed in range(40):
        twin = fj.simulate(key(seed), ring, len(ROWS))
        start = ring.sample_ensemble(key(seed + 1000), 15, twin.initial_state)
        result = fj.assimilate(key(seed), fj.ETKF(1.02), ring, start, twin.observations)
        lost.append(fj.rmse(result.mean[-50:], twin.states[-50:]) > 2)
        warned.append("lost track" in [x.kind for x in fj.diagnose(result)])
    print(f"Of {sum(lost)} ETKFs lost on Lorenz '96, {np.sum(np.multiply(lost, warned))} say so.")


def verdicts():
    filters = {"ETKF(), 50": (fj.ETKF(), 50), "Adaptive(), 20": (fj.Adaptive(), 20)}

    def row(name):
        filter, members = filters[name]
        run = filter, fj.local_level(), members
        fits = [fj.check(key(seed), *run, cycles=30, announce=None).fit for seed in range(20)]
        return name, f"{np.mean(fits):.0%}"

    table(["A right filter on the Nile's model", "Called fit"], map(row, filters))
    checked = fj.check(key(0), fj.FETPF(np.ones(1)), fj.local_level(), 5, announce=None)
    fj.plot(checked).savefig(ROOT / "docs/figures/check.png")


def cost():
    def row(name, filter, model, members, cycles):
        twin = fj.simulate(key(0), model, cycles)
        run = filter, model, model.sample_ensemble(key(1), members, twin.initial_state)
        result = fj.assimilate(key(2), *run, twin.observations)
        whole, part = side_by_side(
            lambda: seconds(lambda: fj.assimilate(key(2), *run, twin.observations)),
            lambda: seconds(lambda: jax.tree.leaves(fj.diagnose(result))),
            repeats=9,
        )
        return name, cycles, f"{1e3 * whole:.1f}", f"{part / (whole - part):.1%}"

    ring = fj.lorenz96()
    runs = [
        ("The Nile, Adaptive", fj.Adaptive(), fj.local_level(), 100, 100),
        ("The Nile, ETKF", fj.ETKF(), fj.local_level(), 100, 100),
        ("Lorenz '63, FETPF", fj.FETPF(fj.LORENZ63_CLIMATOLOGY), fj.lorenz63(), 5, 10_000),
        ("Lorenz '96, LETKF", fj.LETKF(fj.Localization(ring.geometry, 4), 1.04), ring, 10, 1000),
    ]
    table(["Run", "Rows", "ms", "What diagnose adds"], (row(*x) for x in runs))
    with tempfile.TemporaryDirectory() as folder:
        done = fetpf(f"check {ROOT / 'docs/data/nile.csv'} -o {folder}/check.png")
    print(f"fetpf check on the Nile: {done['wall_seconds']:.0f} s. {done['verdict']}")


if __name__ == "__main__":
    main(false_alarms, power, verdicts, cost)
