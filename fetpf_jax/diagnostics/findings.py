"""A finding, and the record of a run in which findings are sought."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Kind = Literal[
    "lost track",
    "outliers",
    "jumps",
    "precision",
    "uncertain angle",
    "too few members",
    "biased",
    "too large",
    "too small",
    "autocorrelated",
    "collapsed weights",
    "dead spread",
    "useless surrogate",
    "not converged",
]
Rows = Int[np.ndarray, " found"]


class FilterWarning(UserWarning):
    """A sign that a result cannot be trusted. `diagnose` returns these, and drivers warn of them.

    Args:
        message: What was seen, with its cause and a remedy.
        kind: "lost track", "outliers", "jumps", "uncertain angle", "too few members", "biased",
            "too large", "too small", "autocorrelated", "collapsed weights", "dead spread",
            "precision", "useless surrogate" or "not converged".
        rows: The cycles that show it, counted from 0.
        cause, remedy: What most often lies behind it, and what to try.
    """

    def __init__(
        self,
        message: str,
        kind: Kind | None = None,
        rows: Sequence[int] = (),
        cause: str = "",
        remedy: str = "",
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.rows = list(rows)
        self.cause = cause
        self.remedy = remedy


class Record(NamedTuple):
    """A run's filtered summaries.

    Attributes:
        increment, forecast_spread: The analysis mean less the forecast's, and the forecast's
            spread. None for a stored result, which does not hold them.
        continuous: Which components are not discrete.
        lines: The number by which each cycle is named, such as its row in a file.
        learnt: What the filter and the model reported, by name.
        periods: Those of the components, with 0 for none.
        smoothed_spread: That of a smoothed run.
    """

    innovation: Float[np.ndarray, "cycles observed"]
    innovation_variance: Float[np.ndarray, "cycles observed"]
    log_likelihoods: Float[np.ndarray, " cycles"]
    effective_size: Float[np.ndarray, " cycles"]
    mean: Float[np.ndarray, "cycles state"]
    spread: Float[np.ndarray, "cycles state"]
    increment: Float[np.ndarray, "cycles state"] | None
    forecast_spread: Float[np.ndarray, "cycles state"] | None
    continuous: Bool[np.ndarray, " state"]
    members: int
    names: Sequence[str] | None = None
    observed_names: Sequence[str] | None = None
    lines: Sequence[int] | None = None
    learnt: Mapping[str, np.ndarray] | None = None
    periods: Float[np.ndarray, " state"] | None = None
    smoothed_spread: Float[np.ndarray, "cycles state"] | None = None

    @property
    def analysed(self) -> Bool[np.ndarray, " cycles"]:
        """Which cycles had an observation, and did not fail."""
        return np.isfinite(self.log_likelihoods) & (self.log_likelihoods != 0)

    def line(self, row: int) -> int:
        return int(row if self.lines is None else self.lines[row])

    def spans(self, rows: Rows) -> str:
        """Write rows as "rows 3, 7 to 9". A cycle without an observation does not end a span."""
        places = np.searchsorted(np.flatnonzero(self.analysed), rows)
        runs = np.split(rows, np.flatnonzero(np.diff(places) > 1) + 1)
        texts = [f"{self.line(x[0])}" + f" to {self.line(x[-1])}" * (len(x) > 1) for x in runs]
        return f"row{'s' * (len(rows) > 1)} {first_few(texts)}"


def first_few(texts: Sequence[str]) -> str:
    return ", ".join(texts[:5]) + f" and {len(texts) - 5} more" * (len(texts) > 5)


def name_of(names: Sequence[str] | None, prefix: str, index: int) -> str:
    return f"{prefix}{index}" if names is None or index >= len(names) else names[index]


def finding(kind: Kind, rows: Rows, seen: str, cause: str, remedy: str) -> FilterWarning:
    return FilterWarning(f"{seen}. {cause}. {remedy}", kind, rows.tolist(), cause, remedy)
