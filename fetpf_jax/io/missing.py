"""Values that stand for no value: outside a variable's valid range, or an undeclared fill."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

_USUAL_FILLS = [-999, -999.9, -999.99, -9999, -9999.9, 9999, -99999, 99999, -999999]
_USUAL_FILLS += [-32767, -32768, 32767]  # The ends of a 16-bit integer.
_HUGE = 1e10
_GAP = 10  # A fill lies more than so many times the other values' range from them.


def is_invalid(variable: "xr.DataArray | xr.Variable", values: np.ndarray) -> np.ndarray:
    """Mark the decoded values that lie outside `valid_range`, `valid_min` or `valid_max`.

    The limits of a packed variable are packed too, unless they are floats and it is not.
    """
    attributes, packing = variable.attrs, variable.encoding
    limits = attributes.get(
        "valid_range", (attributes.get("valid_min"), attributes.get("valid_max"))
    )
    if values.dtype.kind not in "iuf" or np.shape(limits) != (2,):
        return np.zeros(values.shape, bool)
    scale, offset = (
        float(packing.get(name, x)) for name, x in [("scale_factor", 1), ("add_offset", 0)]
    )
    stored, ends = np.dtype(packing.get("dtype", values.dtype)), []
    for limit, side in zip(limits, (-1, 1), strict=True):
        kind = np.asarray(limit).dtype.kind
        if kind not in "iuf":
            ends.append(side * np.inf * scale)
        elif kind == "f" and stored.kind != "f":
            ends.append(float(limit) + side * abs(scale) / 2)
        else:
            if str(packing.get("_Unsigned")).lower() == "true":
                limit = int(limit) % 2 ** (8 * stored.itemsize)
            margin = 0.5 if stored.kind != "f" else 1e-6 * abs(float(limit))
            ends.append((float(limit) + side * margin) * scale + offset)
    return (values < min(ends)) | (values > max(ends))


def undeclared_fills(values: np.ndarray, most: int = 2) -> list[float]:
    """Find extreme values that are huge or a usual code, and that lie far from all the others."""
    if not most or not values.size:
        return []
    extreme = _extreme(values)
    if not (abs(extreme) >= _HUGE or np.float32(extreme) in np.array(_USUAL_FILLS, "f4")):
        return []
    rest = values[np.isfinite(values) & (values != extreme)]
    if others := undeclared_fills(rest, most - 1):
        return [extreme, *others]
    low, high = (float(rest.min()), float(rest.max())) if rest.size else (extreme, extreme)
    is_far = max(extreme - high, low - extreme) > max(_GAP * (high - low), abs(extreme) / 2)
    return [extreme] if is_far else []


def _extreme(values: np.ndarray) -> float:
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return float(low if -low > high else high)
