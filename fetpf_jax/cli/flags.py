"""The groups of flags that commands share. None means that a flag was not given.

Like `commands`, this module imports no JAX, so the command line can show its help at once.
"""

import ast
import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from ..io.tables.dialect import Dialect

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
        units: NAME=UNITS, for a coordinate that lacks them, such as latCell=rad. May be repeated.
        period: X,Y: the lengths in metres after which a plane repeats; 0 where it does not.
        any_date: Accept members of different dates.
    """

    grid: str | None = None
    coordinates: list[str] | None = None
    levels: list[str] | None = None
    mask: list[str] | None = None
    select: list[str] | None = None
    units: list[str] | None = None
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


def check_seed(_: Any, seed: int | None) -> None:
    if seed is not None and not 0 <= seed < 2**63:
        raise ValueError("A seed is a whole number from 0 to 2^63 - 1.")


Seed = Annotated[int, Parameter(validator=check_seed, help="Fixes every random draw.")]
Workers = Annotated[
    str | None,
    Parameter(
        help="A number of processes, or a Dask scheduler's address, for host dynamics or tiles."
    ),
]
Precision = Annotated[
    Literal["float32", "float64"], Parameter(help="Most GPUs are far faster in float32.")
]
Batch = Annotated[
    int | None,
    Parameter(help="The most runs that a device takes at once (default as many as fit)."),
]
Output = Annotated[Path, Parameter(alias="-o")]
Json = Annotated[bool, Parameter(help="Print one JSON object in place of the table.")]
ModelGroup = Annotated[ModelFlags, Parameter(name="*", group="Model")]
FilterGroup = Annotated[FilterFlags, Parameter(name="*", group="Filter")]
SeriesGroup = Annotated[SeriesFlags, Parameter(name="*", group="Observations")]
Reading = Annotated[Dialect, Parameter(name="*", group="Reading files")]


@Parameter(name="*", group="Protocol")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ProtocolFlags:
    """How long and how often.

    Args:
        runs: The number of independent runs.
        cycles: The length of each.
        spinup: The number of first cycles that are not scored (default a tenth, up to 1000).
    """

    runs: int = 20
    cycles: int = 10_000
    spinup: int | None = None
    seed: Seed = 0

    def lengths(self) -> dict[str, Any]:
        spinup = min(self.cycles // 10, 1000) if self.spinup is None else self.spinup
        return {"runs": self.runs, "cycles": self.cycles, "spinup": spinup}


@Parameter(name="*", group="Several hosts")
@dataclasses.dataclass(frozen=True, kw_only=True)
class HostFlags:
    """The arguments of jax.distributed.initialize.

    Args:
        distributed: Share the work among processes. Under Slurm or Open MPI this is enough.
        coordinator: HOST:PORT of process 0.
        processes: How many there are.
        process_id: This one's number, from 0.
    """

    distributed: bool | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None


def given(*groups: Any) -> dict[str, Any]:
    """The flags of these groups that were given."""
    flags = {name: value for group in groups for name, value in vars(group).items()}
    return {name: value for name, value in flags.items() if value not in (None, ())}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse(reason: str, **flags: Any) -> None:
    """Raise if any of these flags was given, since one that has no effect is an error."""
    for name, value in flags.items():
        if value is not None and value is not False:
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


def assignments(
    flag: str, texts: Iterable[str] | None, *, bare: bool = False, split: bool = False
) -> dict[str, str]:
    """From texts such as NAME=VALUE.

    Args:
        bare: A value alone is allowed, and gets the name "".
        split: Commas may stand between several.
    """
    found = {}
    for text in (x for each in texts or () for x in (each.split(",") if split else [each])):
        name, equals, value = text.partition("=")
        if not (equals or bare):
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
        found[name.strip() if equals else ""] = (value if equals else name).strip()
    return found


def parse_value(text: str) -> Any:
    """A number, a tuple of numbers, or else the text itself."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return text.strip()


def split_assignment(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
    return name.strip().replace("-", "_"), value
