"""The adaptive filter against exact answers, as the ensemble grows."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, key, main, mean_and_error, table
from judge import cases, dhaka
from judge.problems import generate
from judge.references import solve
from judge.scores import judge, judge_plain
from matplotlib.figure import Figure

import fetpf_jax as fj

SEEDS = range(1, 120, 2)  # The even ones chose the constants.
SIZES = (20, 100, 4000)
ANSWERS = ROOT / "build/answers"  # They take ten minutes, so they are kept.


def solved(seed):
    path = ANSWERS / f"{seed}.pickle"
    if not path.exists():
        ANSWERS.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(solve(generate(seed))))
    return generate(seed), pickle.loads(path.read_bytes())


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def generated():
    problems = [pair for pair in map(solved, SEEDS) if pair[1] is not None]
    print(f"{len(problems)} of {len(SEEDS)} problems have an answer.")
    ours, plain = {}, {}

    def rows():
        for members in SIZES:
            ours[members] = [judge(fj.Adaptive(), *pair, members, smooth=True) for pair in problems]
            plain[members] = [judge_plain(*pair, members) for pair in problems]
            for kind in ("filtered", "smoothed"):
                yield members, kind, *summary(ours[members], plain[members], kind)
            jax.clear_caches()

    header = ["N", "Estimate", "Distance", "Over a plain filter's", "Within 0.1, or its distance"]
    more = ["Spread and coverage right", "Rows 5 spreads off", "Log-likelihood within 1"]
    table(header + more, rows())
    draw(ours, plain)

    largest = zip(problems, ours[SIZES[-1]], plain[SIZES[-1]], strict=True)
    table(
        [
            f"Furthest off, with {SIZES[-1]} members",
            "Distance",
            "A plain filter's",
            "Log-likelihood",
        ],
        (
            (
                problem.describe(),
                *(f"{x:.2f}" for x in (a.filtered.distance, b.filtered.distance, a.log_likelihood)),
            )
            for (problem, _), a, b in largest
            if not (
                a.filtered.distance <= max(0.1, b.filtered.distance) and abs(a.log_likelihood) < 1
            )
        ),
    )


def summary(ours, plain, kind):
    distance, deviation, coverage, confident = np.transpose([getattr(x, kind) for x in ours])
    theirs = np.array([getattr(x, kind).distance for x in plain])
    right = (abs(deviation - 1) <= 0.25) & (abs(coverage - 0.9) <= 0.05)
    likely = np.mean([abs(x.log_likelihood) <= 1 for x in ours])
    return (
        f"{geometric_mean(distance):.3f}",
        f"{geometric_mean(distance / theirs):.2f}",
        f"{np.mean(distance <= np.maximum(0.1, theirs)):.0%}",
        f"{right.mean():.0%}",
        f"{confident.mean():.2%}",
        f"{likely:.0%}" * (kind == "filtered"),
    )


def draw(ours, plain):
    figure = Figure(figsize=(10, 3.3), dpi=110, layout="constrained")
    panels = {
        "Error of the mean, in exact deviations": lambda x: x.filtered.distance,
        "Spread over the exact one": lambda x: x.filtered.deviation,
        "Error of the log-likelihood": lambda x: abs(x.log_likelihood),
    }
    for axes, (title, value) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for label, runs, shift in [
            ("Adaptive", ours, 0.87),
            ("Plain particle filter", plain, 1.15),
        ]:
            values = np.array([[value(x) for x in runs[members]] for members in SIZES])
            places = shift * np.array(SIZES)
            (line,) = axes.plot(places, np.median(values, axis=1), "o-", label=label, zorder=3)
            axes.plot(places, values, ".", color=line.get_color(), alpha=0.2, markersize=4)
        axes.set(xscale="log", yscale="log", xlabel="Members", title=title)
        axes.set_xticks(SIZES, SIZES)
    for axes, limits in zip(figure.axes, [(0.005, 10), (0.2, 5), (0.003, 1000)], strict=True):
        axes.set_ylim(limits)
    figure.axes[1].set_yticks([0.25, 0.5, 1, 2, 4], [0.25, 0.5, 1, 2, 4])
    figure.axes[1].minorticks_off()
    figure.axes[0].legend(loc="lower left")
    figure.savefig(ROOT / "build/convergence.png")


def runs_of(driver, filter, model, observations, members, runs):
    def one(key):
        ensemble = model.sample_ensemble(jax.random.fold_in(key, 1), members)
        return driver(key, filter, model, ensemble, observations, throw=False)

    return jax.lax.map(one, jax.random.split(key(3), runs))


def named():
    def row(make, members, driver=fj.assimilate):
        case = make()
        result = runs_of(driver, fj.Adaptive(), case.model, case.observations, members, 4)
        distance = np.mean(((result.mean - case.mean) / case.deviation) ** 2) ** 0.5
        ratios = np.mean(result.spread / case.deviation, axis=(0, 1))
        worst = ratios[np.argmax(abs(np.log(ratios)))]
        name = make.__name__.replace("_", " ").capitalize() + ", smoothed" * (driver is fj.smooth)
        off = result.log_likelihood - case.log_likelihood
        return (
            name,
            members,
            f"{distance:.2f}",
            f"{worst:.2f}",
            f"{off.mean():.1f} ± {off.std(ddof=1) / 2:.1f}",
        )

    def rows():
        yield row(cases.exponential_once, 20)
        for make in (
            cases.growth,
            cases.exponential_series,
            cases.range_and_bearing,
            cases.parameters_in_the_state,
        ):
            yield from (row(make, members) for members in (100, 4000))
        yield from (row(cases.trend_and_season, members, fj.smooth) for members in (100, 1000))

    table(
        [
            "Problem",
            "N",
            "Distance",
            "Spread over the exact one",
            "Log-likelihood, less the exact one",
        ],
        rows(),
    )


def cholera():
    model, deaths = dhaka.load()
    filters = {"Adaptive()": fj.Adaptive(), "Bootstrap(0, 1)": fj.Bootstrap(0, 1)}

    def row(members):
        found = (runs_of(fj.assimilate, x, model, deaths, members, 6) for x in filters.values())
        return members, *(
            f"{x.log_likelihood.mean():.1f} ± {x.log_likelihood.std(ddof=1) / 6**0.5:.1f}"
            for x in found
        )

    table(["N", *filters], map(row, (100, 1000)))


def fitted_ring():
    ys = np.asarray(fj.simulate(key(4), cases.ring(), 48).observations)
    geometry = cases.ring().geometry
    filters = {
        "Adaptive(geometry)": fj.Adaptive(geometry),
        "LETKF, radius 2": fj.LETKF(fj.Localization(geometry, 2)),
    }

    def cells(values, errors):
        return [f"{x:.2f} ± {error:.2f}" for x, error in zip(values, errors, strict=True)]

    def rows():
        yield "Kalman filter", *cells(*cases.exact_ring_fit(ys))
        for name, filter in filters.items():
            with warnings.catch_warnings(action="ignore"):
                tuned = fj.tune(key(0), filter, cases.ring, 20, ["q", "r"], observations=ys, runs=4)
            yield name, *cells(tuned.values.values(), tuned.standard_errors.values())

    table(["Fitted by", "q", "r"], rows())


def chaos():
    """The paper's problem. Both filters see the same truths."""

    def row(members, runs):
        scores = (
            fj.twin_experiment(
                key(5), x, fj.lorenz63(), members, runs=runs, cycles=2000, spinup=200
            )
            for x in (fj.Adaptive(), fj.Bootstrap())
        )
        cells = [
            (mean_and_error(x.rmse_time_mean), f"{jnp.max(x.rmse_time_mean):.2f}") for x in scores
        ]
        return members, runs, *cells[0], *cells[1]

    header = ["N", "Runs", "Adaptive", "Its worst run", "Bootstrap", "Its worst run"]
    table(header, (row(*x) for x in [(100, 16), (400, 8)]))


if __name__ == "__main__":
    main(generated, named, cholera, fitted_ring, chaos)
