"""`fetpf sweep`."""

import dataclasses
import functools
import itertools
import json
import typing
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from ..batch.compare import compare
from ..batch.sweep import sweep
from ..io.files import check_apart
from ..io.stored.sweeps import summarise
from ..io.tables.dialect import Dialect
from ..io.tables.netcdf import open_netcdf
from .commands import Sweep
from .executors import workers_for
from .filters import DEFAULT_RADIUS, Builder, inapplicable
from .flags import (
    FilterFlags,
    ModelFlags,
    flag,
    given,
    named_files,
    parse_value,
    refuse,
    split_assignment,
)
from .models import model_function, undriven_model
from .terminal import print_json, print_table, progress_bar, report_failures, with_error

if TYPE_CHECKING:
    import xarray as xr


def main(flags: Sweep) -> None:
    model, filter, output = flags.model, flags.filter, flags.output
    axes = _grid_axes(flags.grid, filter)
    in_grid = [str(value) for values in axes.values() for value in values]
    check_apart([output], named_files(model, filter, values=in_grid))
    if given(flags.hosts):
        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        jax.distributed.initialize(
            flags.hosts.coordinator, flags.hosts.processes, flags.hosts.process_id
        )

    setup = _grid_setups(axes, model, filter, flags.dialect, output)
    with workers_for(flags.workers, model), progress_bar("Sweeping") as progress:
        options = {
            "seed": flags.protocol.seed,
            "path": output,
            "batch": flags.batch,
            "progress": progress,
        }
        notes = _sweep_notes(axes, model, filter, output)
        dataset = sweep(setup, axes, **flags.protocol.lengths(), notes=notes, **options)
    if jax.process_index() == 0:
        _report(dataset, list(axes), flags.json)
        report_failures(dataset["status"].values)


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
    # The filter's own settings are chosen. Its kind, its size and the model are compared.
    settings = [x for x in axes if x in vars(FilterFlags()) and x not in ("filter", "members")]
    by = sorted((x for x in axes if x not in settings), key=lambda name: name != "filter")
    comparable = by and dataset.sizes["run"] > 1 and (settings or "filter" in by)
    best = compare(dataset, by).reset_index().to_dict("records") if comparable else []
    if json:
        print_json({"points": points.to_dict("records"), "comparison": best})
        return
    rows = [
        (*row[: len(axes)], with_error(*row[-5:-3]), with_error(*row[-3:-1]), row[-1])
        for row in points.itertuples(index=False)
    ]
    print_table(rows, [*axes, "RMSE", "time-mean RMSE", "failed runs"])
    if best:
        rows = [
            (
                *(
                    "" if str(row.get(name)) in ("None", "nan") else row[name]
                    for name in by + settings
                ),
                with_error(row["rmse"], row["standard_error"]),
                with_error(row["difference"], row["difference_error"]) if row["difference"] else "",
                f"{row['lost_runs']} of {row['runs']}",
            )
            for row in best
        ]
        print("\nAt the best settings, which other runs chose:" if settings else "")
        print_table(rows, [*by, *settings, "RMSE", f"above the best {by[0]}", "lost runs"])


def _grid_axes(grid: list[str], filter: FilterFlags) -> dict[str, list[Any]]:
    """The values along each axis, from texts such as inflation=1.1,1.2."""
    axes = dict(map(_axis, grid))
    if len(axes) < len(grid):
        raise ValueError("--grid names one setting twice")
    for name in axes.keys() & given(filter).keys():
        raise ValueError(f"{flag(name)} is also in --grid; give it once")
    return axes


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


def _grid_setups(
    axes: dict[str, list[Any]],
    model: ModelFlags,
    filter: FilterFlags,
    dialect: Dialect,
    output: Path,
) -> Callable[..., tuple]:
    """The set-up at a point of the grid. Each filter takes the flags that apply to it."""
    of_filter = axes.keys() & vars(filter).keys()
    bounds = _radius_bounds(axes, filter, output)

    def flags_at(point: dict[str, Any]) -> FilterFlags:
        bound = filter.max_radius or min(x for x in bounds if x >= point.get("radius", 0))
        flags = dataclasses.replace(filter, **{"max_radius": bound} | point)
        return dataclasses.replace(flags, **dict.fromkeys(inapplicable(flags)))

    points = (
        dict(zip(of_filter, values, strict=True))
        for values in itertools.product(*(axes[name] for name in of_filter))
    )
    used = {name for point in points for name in given(flags_at(point))}
    unused = (of_filter | given(filter).keys()) - used
    refuse("to any filter of this sweep", **dict.fromkeys(unused, True))

    assume_climate = _assumes_climate(output)

    @functools.cache
    def builder(**arguments: Any) -> Builder:
        system = undriven_model(model, "give fj.sweep its inputs= in Python", **arguments)
        function = model_function(model, **arguments)
        return Builder(system, dialect, assume_climate=assume_climate, function=function)

    def setup(**point: Any) -> tuple:
        flags = flags_at({name: point.pop(name) for name in of_filter})
        return builder(**point).setup(flags)

    return setup


def _sweep_notes(
    axes: dict[str, list[Any]], model: ModelFlags, filter: FilterFlags, output: Path
) -> dict[str, Any]:
    notes = {"flags": given(model, filter), "assume_climate": _assumes_climate(output)}
    return notes | {"radius_bounds": _radius_bounds(axes, filter, output)}


def _radius_bounds(axes: dict[str, list[Any]], filter: FilterFlags, path: Path) -> list[float]:
    """One bound lets all radii share a program. If the grid grows, older points keep theirs."""
    stored = _stored_settings(path)
    radii = [grid["radius"] for grid in (axes, stored.get("grid", {})) if "radius" in grid]
    bounds = {*map(max, radii), *stored.get("radius_bounds", [])}
    return sorted(bounds) or [filter.radius or DEFAULT_RADIUS]


def _assumes_climate(path: Path) -> bool:
    """Whether the sweep in this file began under release 0.1, whose derived targets it keeps."""
    stored = _stored_settings(path)
    return stored.get("assume_climate", bool(stored))


def _stored_settings(path: Path) -> dict[str, Any]:
    try:
        return json.loads(open_netcdf(path).attrs["settings"])
    except (OSError, ValueError, KeyError):  # The sweep itself refuses such a file, in words.
        return {}
