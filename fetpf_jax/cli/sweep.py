"""`fetpf sweep`."""

import dataclasses
import functools
import typing
from pathlib import Path
from typing import Annotated, Any

import jax
from cyclopts import Parameter

from .. import io
from ..io.sweeps import summarise
from .filters import DEFAULT_RADIUS, Builder, inapplicable
from .models import build_model, parse_value, split_assignment
from .options import FilterFlags, Json, ModelFlags, ProtocolFlags, Reading, flag, given, refuse
from .terminal import print_json, print_table, progress_bar, report_failures, with_error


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
    for value in values:
        if (
            value not in choices
            if choices
            else not isinstance(value, (kind, int if kind is float else kind))
        ):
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

    # One bound for all radii lets them share a program.
    of_filter = axes.keys() & vars(filter).keys()
    bound = filter.max_radius or max(axes.get("radius", [filter.radius or DEFAULT_RADIUS]))
    used: set[str] = set()

    @functools.cache
    def builder(**arguments: Any) -> Builder:
        return Builder(build_model(model, **arguments), dialect)

    def flags_at(point: dict[str, Any]) -> FilterFlags:
        flags = dataclasses.replace(filter, **{"max_radius": bound} | point)
        return dataclasses.replace(flags, **dict.fromkeys(inapplicable(flags)))

    for name in axes.get("filter", [filter.filter]):
        for transport in axes.get("transport", [filter.transport]):
            point = {key: axes[key][0] for key in of_filter}
            used |= given(flags_at(point | {"filter": name, "transport": transport})).keys()
    refuse((of_filter | given(filter).keys()) - used, "to any filter of this sweep")

    def setup(**point: Any) -> tuple:
        flags = flags_at({name: point.pop(name) for name in of_filter})
        return builder(**point).setup(flags)

    with progress_bar("Sweeping") as progress:
        options = {"seed": protocol.seed, "path": output, "batch": batch, "progress": progress}
        notes = {"flags": given(model, filter)}
        dataset = io.sweep(setup, axes, **protocol.lengths(), notes=notes, **options)
    if jax.process_index() > 0:
        return
    rmse, time_mean = (
        summarise(dataset, score).to_dataframe(list(axes)) for score in ("rmse", "rmse_time_mean")
    )
    points = rmse.index.to_frame().to_dict("records")
    if json:
        names = ("rmse", "rmse_standard_error", "rmse_time_mean", "failed_runs")
        rows = zip(
            rmse["value"],
            rmse["standard_error"],
            time_mean["value"],
            rmse["failed_runs"],
            strict=True,
        )
        print_json(
            {
                "points": [
                    point | dict(zip(names, row, strict=True))
                    for point, row in zip(points, rows, strict=True)
                ]
            }
        )
    else:
        scores = [
            map(with_error, frame["value"], frame["standard_error"]) for frame in (rmse, time_mean)
        ]
        rows = zip(points, *scores, rmse["failed_runs"], strict=True)
        print_table(
            [(*point.values(), *rest) for point, *rest in rows],
            [*axes, "RMSE", "time-mean RMSE", "failed runs"],
        )
    report_failures(dataset["status"].values)
