"""`fetpf sweep`."""

import dataclasses
import functools
import itertools
import typing
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
from cyclopts import Parameter

from .. import io
from ..io.sweeps import summarise
from .filters import DEFAULT_RADIUS, Builder, inapplicable
from .models import build_model, parse_value, split_assignment
from .options import FilterFlags, Json, ModelFlags, ProtocolFlags, Reading, flag, given, refuse
from .terminal import print_json, print_table, progress_bar, report_failures, with_error

if TYPE_CHECKING:
    import xarray as xr


def _axis(text: str) -> tuple[str, list[Any]]:
    """NAME=A,B,C, with the values of a filter's flag checked as that flag's are."""
    name, listed = split_assignment("--grid", text)
    values: list[Any] = [parse_value(item) for item in listed.split(",")]
    hint = typing.get_type_hints(FilterFlags).get(name)
    if hint is None:
        return name, values
    kind = typing.get_args(hint)[0]
    choices = typing.get_args(kind)
    if kind is bool:
        values = [{"true": True, "false": False}.get(str(value).lower(), value) for value in values]
    kinds = (int, float) if kind is float else kind
    for value in values:
        if not (value in choices if choices else isinstance(value, kinds)):
            wanted = " or ".join(choices) or f"of type {kind.__name__}"
            raise ValueError(f"--grid {name} takes values {wanted}, got {value!r}")
    return name, [float(value) for value in values] if kind is float else values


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


def sweep(
    *,
    grid: list[str],
    output: Annotated[Path, Parameter(alias="-o")] = Path("sweep.nc"),
    batch: int | None = None,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    protocol: ProtocolFlags = ProtocolFlags(),
    hosts: HostFlags = HostFlags(),
    dialect: Reading = io.Dialect(),
    json: Json = False,
) -> None:
    """Score every combination of some settings. The same command resumes an interrupted sweep.

    Args:
        grid: NAME=A,B,C: values of a filter's flag or of a model's argument. May be repeated.
        output: The NetCDF file of results.
        batch: The most runs that a device takes at once.
    """
    axes = dict(map(_axis, grid))
    if len(axes) < len(grid):
        raise ValueError("--grid names one setting twice")
    for name in axes.keys() & given(filter).keys():
        raise ValueError(f"{flag(name)} is also in --grid; give it once")
    if given(hosts):
        jax.distributed.initialize(hosts.coordinator, hosts.processes, hosts.process_id)

    setup = _setups(axes, model, filter, dialect)
    with progress_bar("Sweeping") as progress:
        options = {"seed": protocol.seed, "path": output, "batch": batch, "progress": progress}
        notes = {"flags": given(model, filter)}
        dataset = io.sweep(setup, axes, **protocol.lengths(), notes=notes, **options)
    if jax.process_index() == 0:
        _report(dataset, list(axes), json)
        report_failures(dataset["status"].values)


def _setups(
    axes: dict[str, list[Any]], model: ModelFlags, filter: FilterFlags, dialect: io.Dialect
) -> Callable[..., tuple]:
    """The set-up at a point of the grid. Each filter takes the flags that apply to it."""
    of_filter = axes.keys() & vars(filter).keys()
    # One bound for all radii lets them share a program.
    bound = filter.max_radius or max(axes.get("radius", [filter.radius or DEFAULT_RADIUS]))

    def flags_at(point: dict[str, Any]) -> FilterFlags:
        flags = dataclasses.replace(filter, **{"max_radius": bound} | point)
        return dataclasses.replace(flags, **dict.fromkeys(inapplicable(flags)))

    points = (
        dict(zip(of_filter, values, strict=True))
        for values in itertools.product(*(axes[name] for name in of_filter))
    )
    used = {name for point in points for name in given(flags_at(point))}
    refuse((of_filter | given(filter).keys()) - used, "to any filter of this sweep")

    @functools.cache
    def builder(**arguments: Any) -> Builder:
        return Builder(build_model(model, **arguments), dialect)

    def setup(**point: Any) -> tuple:
        flags = flags_at({name: point.pop(name) for name in of_filter})
        return builder(**point).setup(flags)

    return setup


def _report(dataset: "xr.Dataset", axes: list[str], json: bool) -> None:
    rmse, time_mean = (
        summarise(dataset, score).to_dataframe(axes) for score in ("rmse", "rmse_time_mean")
    )
    scores = {
        "rmse": rmse["value"],
        "rmse_standard_error": rmse["standard_error"],
        "rmse_time_mean": time_mean["value"],
        "rmse_time_mean_standard_error": time_mean["standard_error"],
        "failed_runs": rmse["failed_runs"],
    }
    points = rmse.index.to_frame().assign(**scores)
    if json:
        print_json({"points": points.to_dict("records")})
        return
    rows = [
        (*row[: len(axes)], with_error(*row[-5:-3]), with_error(*row[-3:-1]), row[-1])
        for row in points.itertuples(index=False)
    ]
    print_table(rows, [*axes, "RMSE", "time-mean RMSE", "failed runs"])
