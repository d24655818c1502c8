"""The maps of an analysis, as a dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..io.files import header
from .fields import Field

if TYPE_CHECKING:
    import xarray as xr


def summarise(
    fields: Mapping[str, Field], analyses: Mapping[str, np.ndarray], observed: np.ndarray
) -> "xr.Dataset":
    """Each variable has dimensions of its own. Of further dimensions, the first entry is kept.

    Args:
        observed: The places of the observations that were used.
    """
    import xarray as xr

    summary = xr.Dataset(attrs=header("analysis"))
    for key, values in analyses.items():
        field, name = fields[key], key.replace("/", ".")
        if field.grid is None:
            continue
        shape = field.grid.north.shape if field.grid.north.ndim == 2 else (field.grid.north.size,)
        grid = [f"{name}_{axis}" for axis in ("row", "column")[: len(shape)]]
        centre = values.mean(axis=0, dtype=float)
        maps = {
            "mean": centre,
            "increment": centre - field.values.mean(axis=0, dtype=float),
            "spread": np.sqrt(sum((x - centre) ** 2 for x in values) / (len(values) - 1)),
        }
        for kind, each in maps.items():
            whole = field.whole(each.astype(values.dtype))[0].reshape(-1, *shape)
            summary[f"{name}_{kind}"] = [f"{name}_level", *grid], whole, {"units": field.units}
        levels = [np.nan] if field.levels is None else np.nanmean(field.levels.values, axis=1)
        summary.coords[f"{name}_level"] = levels
        units = ("degrees_north", "degrees_east") if field.grid.unit is None else ("m", "m")
        places = zip(
            ("latitude", "longitude"), (field.grid.north, field.grid.east), units, strict=True
        )
        for axis, each, unit in places:
            summary.coords[f"{name}_{axis}"] = grid, each.reshape(shape), {"units": unit}
    summary.coords["observation_north"] = "observation", observed[:, 0]
    summary.coords["observation_east"] = "observation", observed[:, 1]
    return summary
