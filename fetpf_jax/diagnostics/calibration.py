"""Whether a filter's errors on simulated truths are as large as it says."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .findings import first_few

PerRun = Float[np.ndarray, "runs cycles state"]
PerComponent = Float[np.ndarray, " state"]

_LEVEL = 0.02  # The chance that sampling alone gives a flaw, over all tests.
_COVERAGE, _RATIO = (0.84, 0.96), 1.12  # What a fit filter stays within.
_BEATEN = 0.8  # A filter is far from the exact one if another has this share of its error.
_FAR, _MAX_FAR = 5, 0.01  # A mean this many spreads off, in more than this share of the rows.
_SHOWN = 8


class Trials(NamedTuple):
    """Runs of one filter against their truths.

    Attributes:
        ranks: The share of the members below the truth, randomised so that it is uniform if the
            truth is like one more member.
    """

    errors: PerRun
    spreads: PerRun
    ranks: PerRun
    log_likelihoods: Float[np.ndarray, " runs"]
    status: Int[np.ndarray, " runs"]

    def of(self, runs: Bool[np.ndarray, " runs"]) -> "Trials":
        return Trials._make(x[runs] for x in self)


@dataclasses.dataclass(frozen=True)
class Check:
    """The outcome of `check`. Printing it gives a short report, and `plot` draws it.

    Attributes:
        fit: Whether no flaw was found.
        verdict: The flaws, and what to try next.
        names: Those of the components.
        coverage: How often the central 90% of the members held the truth, per component.
        spread_error_ratio: Per component, corrected for the ensemble's size so that 1 is ideal.
        ranks: The share of truths in each tenth of the members, of shape `(state, 10)`.
        error_ratio: The error with four times the members, over that with these.
        log_likelihood_error: The standard deviation of a run's log-likelihood over keys.
        log_likelihood_gain: What four times the members add to it, on average.
        error_by_cycle, spread_by_cycle: Root mean squares over runs, of shape `(cycles, state)`.
        members, runs, model_runs: The sizes of the check. A model run is one member's forecast.
    """

    fit: bool
    verdict: str
    names: Sequence[str]
    coverage: PerComponent
    spread_error_ratio: PerComponent
    ranks: Float[np.ndarray, "state 10"]
    error_ratio: PerComponent
    log_likelihood_error: float
    log_likelihood_gain: float
    error_by_cycle: Float[np.ndarray, "cycles state"]
    spread_by_cycle: Float[np.ndarray, "cycles state"]
    members: int
    runs: int
    model_runs: int

    def worst_first(self) -> list[int]:
        """The components by how far their spread is from their error."""
        with np.errstate(divide="ignore"):
            return np.argsort(-abs(np.log(self.spread_error_ratio)), kind="stable").tolist()

    def __str__(self) -> str:
        shown = sorted(self.worst_first()[:_SHOWN])
        names = ["".join(c if c.isprintable() else " " for c in self.names[k]) for k in shown]
        width = max(map(len, ["Component", *names]))
        header = f"90% holds  Spread over error  Error with {4 * self.members} members"
        lines = [f"{'Component':{width}}  {header}"]
        lines += [
            f"{name:{width}}  {self.coverage[k]:9.0%}  {self.spread_error_ratio[k]:17.2f}  "
            f"{self.error_ratio[k] - 1:+.0%}"
            for k, name in zip(shown, names, strict=True)
        ]
        if len(self.names) > _SHOWN:
            lines.append(f"Those are the worst {_SHOWN} of {len(self.names)} components.")
        lines.append(
            f"The log-likelihood varies by {self.log_likelihood_error:.2g} from key to key, and "
            f"{4 * self.members} members change it by {self.log_likelihood_gain:+.2g}."
        )
        return "\n".join([*lines, self.verdict])


def _squares(trials: Trials, members: int) -> tuple[PerRun, PerRun]:
    """Squared spreads and errors, in units of each cycle's own, so that all cycles count alike.

    The mean of N draws errs by 1 + 1 / N times their variance (Fortin et al., 2014).
    """
    spreads, errors = (1 + 1 / members) * trials.spreads**2, trials.errors**2
    scale = np.mean(spreads + errors, axis=0)
    return spreads / np.where(scale > 0, scale, 1), errors / np.where(scale > 0, scale, 1)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The root of a ratio of mean squares; 1 for a component that is known exactly."""
    return np.sqrt((above + 1e-300) / (below + 1e-300))


def _error_squares(one: Trials, other: Trials) -> tuple[PerRun, PerRun]:
    scale = np.mean(one.errors**2 + other.errors**2, axis=0) + 1e-300
    return one.errors**2 / scale, other.errors**2 / scale


def flaws_of(
    trials: Trials,
    rival: Trials | None,
    members: int,
    names: Sequence[str],
    continuous: Bool[np.ndarray, " state"],
) -> list[str]:
    """Find the flaws that are both significant and large. `rival` is the adaptive filter."""
    from scipy import stats

    runs, cycles, size = trials.errors.shape
    parts = {
        "": slice(None),
        " in the first rows": slice(3),
        " at the start": slice(max(cycles // 10, 3)),
        " at the end": slice(-max(cycles // 4, 1), None),
    }
    critical = stats.t.isf(_LEVEL / (6 * len(parts) * size), runs - 1)
    spreads, errors = _squares(trials, members)
    ours, theirs = _error_squares(trials, rival or trials)
    held = abs(trials.ranks - 0.5) < 0.45
    far = continuous & (errors > _FAR**2 * spreads)
    most_far = _MAX_FAR + 4 * stats.t.sf(_FAR, members - 1)

    def significant(differences: PerRun, least_variance: float = 0) -> np.ndarray:
        """Student's test over the runs. Rows are at best independent, each of that variance."""
        each = differences.mean(axis=1)
        variance = np.maximum(each.var(axis=0, ddof=1), least_variance / differences.shape[1])
        return abs(each.mean(axis=0)) > critical * np.sqrt(variance / runs)

    flaws: dict[int, str] = {}
    for when, rows in parts.items():
        ratio = _ratio(spreads[:, rows].mean(axis=(0, 1)), errors[:, rows].mean(axis=(0, 1)))
        coverage = held[:, rows].mean(axis=(0, 1))
        share = far[:, rows].mean(axis=(0, 1))
        miscovered = significant(held[:, rows] - 0.9, 0.9 * 0.1) & (
            np.clip(coverage, *_COVERAGE) != coverage
        )
        # Transport places members better than chance, so a wide spread is not corrected for N.
        wrong = (ratio < 1 / _RATIO) | (ratio > _RATIO * (1 + 1 / members) ** 0.5)
        misspread = significant((spreads - errors)[:, rows]) & wrong
        gain = _ratio(theirs[:, rows].mean(axis=(0, 1)), ours[:, rows].mean(axis=(0, 1)))
        # In logarithms, or the few runs that go astray would hide the rest in their noise.
        gains = np.log(_ratio(*(x[:, rows].mean(axis=1, keepdims=True) for x in (theirs, ours))))
        beaten = significant(gains) & (gain < _BEATEN)
        # A share of a few rows is noisy, so it must come from several runs.
        astray = (share > most_far * (1 + 2 * bool(when))) & (
            far[:, rows].any(axis=1).sum(axis=0) > 2
        )
        for k in np.flatnonzero(miscovered | misspread | astray | beaten).tolist():
            text = f"the mean of {names[k]} is over {_FAR} spreads off in {share[k]:.0%} of rows"
            if beaten[k]:
                text = f"the adaptive filter has {1 - gain[k]:.0%} less error in {names[k]}"
            if miscovered[k]:
                text = f"the 90% interval of {names[k]} holds {coverage[k]:.0%} of truths"
            if misspread[k]:
                text = f"the spread of {names[k]} is {ratio[k]:.2g} times its error"
            flaws.setdefault(k, text + when)
    return list(flaws.values())


def judged(
    trials: Trials,
    repeated: Float[np.ndarray, " runs"],
    larger: Trials,
    rival: Trials | None,
    members: int,
    names: Sequence[str],
    continuous: Bool[np.ndarray, " state"],
    failures: str | None,
    model_runs: int,
) -> Check:
    """`repeated` are log-likelihoods from other keys, and `larger` has four times the members."""
    flaws = [failures] if failures else []
    flaws += flaws_of(trials, rival, members, names, continuous)
    spreads, errors = (x.mean(axis=(0, 1)) for x in _squares(trials, members))
    error_ratio = _ratio(*(x.mean(axis=(0, 1)) for x in _error_squares(larger, trials)))
    if not flaws:
        verdict = "Fit: its errors are as large as it says."
        if np.median(error_ratio) < 0.9:
            verdict += f" {4 * members} members would make them smaller."
    elif not failures and not flaws_of(larger, rival, 4 * members, names, continuous):
        verdict = f"Unfit: {first_few(flaws)}. With {4 * members} members it is fit."
    else:
        remedy = "Try far more members, or a geometry for a large state"
        if rival is not None:
            remedy = "Try the adaptive filter, or tune any inflation or rejuvenation"
        verdict = f"Unfit: {first_few(flaws)}. {4 * members} members do not mend that. {remedy}."
    bins = np.minimum((10 * trials.ranks).astype(int), 9)
    return Check(
        fit=not flaws,
        verdict=verdict,
        names=list(names),
        coverage=np.mean(abs(trials.ranks - 0.5) < 0.45, axis=(0, 1)),
        spread_error_ratio=_ratio(spreads, errors),
        ranks=np.stack([np.mean(bins == k, axis=(0, 1)) for k in range(10)], axis=1),
        error_ratio=error_ratio,
        log_likelihood_error=float(np.mean((trials.log_likelihoods - repeated) ** 2 / 2) ** 0.5),
        log_likelihood_gain=float(np.mean(larger.log_likelihoods - trials.log_likelihoods)),
        error_by_cycle=np.sqrt(np.mean(trials.errors**2, axis=0)),
        spread_by_cycle=np.sqrt(np.mean((1 + 1 / members) * trials.spreads**2, axis=0)),
        members=members,
        runs=len(repeated),
        model_runs=model_runs,
    )
