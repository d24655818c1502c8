"""What a user may choose, by the names of the command line's flags. None means not given."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any, Literal


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """Which model.

    Args:
        model: lorenz63, lorenz96, local-level, or FILE.py:NAME for a model or a function that
            returns one.
        set: NAME=VALUE, an argument of the model's function, such as rho=30. May be repeated.
    """

    model: str | None = None
    set: list[str] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterFlags:
    """Which filter.

    Args:
        filter: adaptive (the default of assimilate), fetpf (that of the rest), fetpf2, etpf, etpf2,
            etkf, bootstrap, lfetpf, letpf, letkf, or the file of a saved filter.
        members: The ensemble size N.
        synthetic: The number M of synthetic members (default 100).
        inflation: Of the synthetic anomalies (default 1.2), or of a Kalman analysis (default 1).
        rejuvenation: The share tau of the forecast's covariance added as noise (ETPF default 0.04).
        sampler: The distribution of the synthetic members (default gaussian).
        target: climatology (the default), clusters, diagonal, identity, or a file.
        gamma: A fixed weight of the synthetic members, in place of the RBLW estimate.
        rule: Of several targets, take that of highest (the default) or lowest sphericity.
        transport: exact (the default), callback for exact through POT, or sinkhorn.
        epsilon: Sinkhorn's regularisation, relative to the mean cost (default 0.05).
        metric: For states of mixed units, the covariance that defines distance; named as a target.
        radius: Of the localization (default 2).
        max_radius: The most that tuning may make of the radius (default twice the radius).
        rotate: Rotate a Kalman analysis at random.
        bandwidth: The bootstrap filter's jitter, as a multiple of Scott's rule (default 0.9).
        threshold: The bootstrap filter resamples at this effective share of members (default 0.2).
    """

    filter: str | None = None
    members: int | None = None
    synthetic: int | None = None
    inflation: float | None = None
    rejuvenation: float | None = None
    sampler: Literal["gaussian", "laplace"] | None = None
    target: str | None = None
    gamma: float | None = None
    rule: Literal["highest", "lowest"] | None = None
    transport: Literal["exact", "callback", "sinkhorn"] | None = None
    epsilon: float | None = None
    metric: str | None = None
    radius: float | None = None
    max_radius: float | None = None
    rotate: bool | None = None
    bandwidth: float | None = None
    threshold: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesFlags:
    """What to take from a file of observations.

    Args:
        columns: The observed columns, in the model's order, separated by commas.
        time: The column of times.
        time_unit: What one unit of the model's time is, when times are dates (default day).
        start: The time of the model's initial distribution (default that of the first row).
        error: The column of each row's standard deviation, for a Gaussian observation; or one for
            each observed column, separated by commas.
    """

    columns: str | None = None
    time: str | None = None
    time_unit: Literal["second", "minute", "hour", "day", "week", "month", "year"] | None = None
    start: str | None = None
    error: str | None = None


def given(*groups: Any) -> dict[str, Any]:
    """The flags of these groups that were given."""
    flags = {name: value for group in groups for name, value in vars(group).items()}
    return {name: value for name, value in flags.items() if value not in (None, ())}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse(names: Any, reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in names:
        raise ValueError(f"{flag(name)} does not apply {reason}")


def named_files(*groups: Any, values: Iterable[str] = ()) -> list[str]:
    """The files that these flags read: a model, a filter, a target, or one that --set names.

    `values` are more texts that may name a file, such as those of a grid.
    """
    flags = given(*groups)
    names = [flags.get(name, "") for name in ("filter", "target", "metric")]
    names += [flags.get("model", "").rpartition(":")[0], *values]
    names += [text.partition("=")[2].strip().strip("'\"") for text in flags.get("set", ())]
    return [name for name in names if os.path.isfile(name)]
