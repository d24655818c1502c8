"""What a user may choose, by the names of the command line's flags. None means not given.

It imports no JAX, so that the command line can show its help at once.
"""

import dataclasses
from typing import Literal

USER_MODULE = "fetpf_user_model"
"""The name under which the file of --model is imported."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFlags:
    """Which model.

    Args:
        model: lorenz63, lorenz96, local-level, or FILE.py:NAME for a model or a function that
            returns one.
        set: NAME=VALUE, an argument of the model's function, such as rho=30. May be repeated.
        model_runs: Run the model on only so many members a cycle, and learn the others' forecast.
    """

    model: str | None = None
    set: list[str] | None = None
    model_runs: int | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterFlags:
    """Which filter.

    Args:
        filter: adaptive (the default of assimilate), fetpf (that of the rest), fetpf2, etpf, etpf2,
            etkf, iterative, bootstrap, lfetpf, letpf, letkf, or the file of a saved filter.
        members: The ensemble size N.
        synthetic: The number M of synthetic members (default 100).
        inflation: Of the synthetic anomalies (default 1.2), or of a Kalman analysis (default 1).
        rejuvenation: The share tau of the forecast's covariance added as noise (ETPF default 0.04).
        sampler: The distribution of the synthetic members (default gaussian).
        target: climatology (the default), clusters, diagonal, identity, or a file.
        gamma: A fixed weight of the synthetic members, in place of the RBLW estimate.
        rule: Of several targets, take that of highest (the default) or lowest sphericity.
        transport: exact (the default) or sinkhorn. native, cuda, device and callback each name a
            solver of exact: the kernels for the CPU and for NVIDIA's GPUs, plain JAX, and POT.
        epsilon: Sinkhorn's regularisation, relative to the mean cost (default 0.05).
        metric: For states of mixed units, the covariance that defines distance; named as a target.
        radius: Of the localization (default 2).
        max_radius: The most that tuning may make of the radius (default twice the radius).
        rotate: Rotate a Kalman analysis at random.
        bandwidth: The bootstrap filter's jitter, as a multiple of Scott's rule (default 0.9).
        threshold: The bootstrap filter resamples at this effective share of members (default 0.2).
        iteration_lag: The cycles that the iterative filter runs again (default 1), or all.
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
    transport: Literal["exact", "native", "cuda", "device", "callback", "sinkhorn"] | None = None
    epsilon: float | None = None
    metric: str | None = None
    radius: float | None = None
    max_radius: float | None = None
    rotate: bool | None = None
    bandwidth: float | None = None
    threshold: float | None = None
    iteration_lag: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesFlags:
    """What to take from a file of observations.

    Args:
        columns: The observed columns, in the model's order, by name or number, separated by commas.
        time: The column of times, or several, separated by commas; or none.
        time_format: How times are written, such as "%d.%m.%y %H%M" with a space between columns;
            or number, if they only look like dates.
        where: NAME=VALUE: keep only the rows that have it. May be repeated.
        spread: A column of labels, such as sites, each of which becomes a column of its own.
        sort: Sort the rows by their times.
        repeated_times: Take rows that observe the same at one time as separate measurements.
        time_unit: What one unit of the model's time is, when times are dates (default day).
        start: The time of the model's initial distribution (default that of the first row).
        error: The column of each row's standard deviation, for a Gaussian observation; or one for
            each observed column, separated by commas.
    """

    columns: str | None = None
    time: str | None = None
    time_format: str | None = None
    where: list[str] | None = None
    spread: str | None = None
    sort: bool | None = None
    repeated_times: bool | None = None
    time_unit: Literal["second", "minute", "hour", "day", "week", "month", "year"] | None = None
    start: str | None = None
    error: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridFlags:
    """Where the members' values are. With VARIABLE= before it, a name holds for that one alone.

    Args:
        grid: A NetCDF file with the coordinates or masks that the members lack.
        coordinates: LATITUDE,LONGITUDE or Y,X: the variables of places. May be repeated.
        levels: The variable of depths, heights or pressures; or none. May be repeated.
        mask: A variable that is 0 on land; or none, if zeros are data. May be repeated.
        select: DIMENSION=INDEX: the entry of a further dimension that is observed. May be repeated.
        period: X,Y: the lengths in metres after which a plane repeats; 0 where it does not.
        any_date: Accept members of different dates.
    """

    grid: str | None = None
    coordinates: list[str] | None = None
    levels: list[str] | None = None
    mask: list[str] | None = None
    select: list[str] | None = None
    period: str | None = None
    any_date: bool | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableFlags:
    """How a file's columns give the observations of members' files.

    Args:
        columns: ROLE=COLUMN, such as value=obs, where the role is variable, latitude, longitude, x,
            y, level, depth, height, pressure, value, error, units or time. May be repeated.
        observed: NAME or NAME=VARIABLE: what the file calls a variable of the members, as a column
            of values or in its column of variables. Others are left out. May be repeated.
        error: NUMBER or VARIABLE=NUMBER: the standard deviation, in place of the file's own.
        window: Use only observations within this of the members' date, such as 12h or 3D.
        date: The middle of the window, where the members hold no date.
        quality: COLUMN=A,B: use only the rows that have one of these flags. May be repeated.
    """

    columns: list[str] | None = None
    observed: list[str] | None = None
    error: list[str] | None = None
    window: str | None = None
    date: str | None = None
    quality: list[str] | None = None
