"""The leaves of a structured state in a result's dataset, each with its own dimensions.

They repeat the variables over `component`, and are made anew from those and the attribute `leaves`.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...spaces.structure import Structure
from ..labels import listing

if TYPE_CHECKING:
    import xarray as xr

_STATISTICS = ("mean", "spread", "truth", "filtered_mean", "filtered_spread")


def describe_leaves(like: Structure, dims: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    described = {}
    for leaf, span in like.spans():
        name = leaf.name or "x"
        axes = dims.get(name, [f"{name}_{k}" for k in range(len(leaf.field))])
        if len(axes) != len(leaf.field):
            raise ValueError(f"dims must name {len(leaf.field)} axes of {name}, got {axes!r}")
        described[name] = {"kind": leaf.kind, "first": span.start, "parts": leaf.parts}
        described[name] |= {"bits": leaf.bits, "shape": leaf.field, "dims": list(axes)}
    if unknown := [name for name in dims if name not in described]:
        raise ValueError(
            f"dims names {listing(unknown)}, but the leaves are {listing([*described])}"
        )
    return described


def _stop(leaf: Mapping[str, Any]) -> int:
    return leaf["first"] + leaf["parts"] * math.prod(leaf["shape"])


def leaves_of(dataset: "xr.Dataset") -> dict[str, Any]:
    """Find the dataset's leaves. There are none if only some components have been selected."""
    leaves = json.loads(dataset.attrs.get("leaves", "{}"))
    whole = max(map(_stop, leaves.values()), default=0) == dataset.sizes.get("component")
    return leaves if whole else {}


def key_components(dataset: "xr.Dataset") -> np.ndarray:
    keys = np.zeros(dataset.sizes["component"], bool)
    for leaf in leaves_of(dataset).values():
        keys[leaf["first"] : _stop(leaf)] = leaf["kind"] == "key"
    return keys


def hidden_components(dataset: "xr.Dataset") -> np.ndarray:
    """Keys and higher digits, which no plot should show."""
    hidden = key_components(dataset)
    for leaf in leaves_of(dataset).values():
        if leaf["kind"] == "whole":
            hidden[leaf["first"] + math.prod(leaf["shape"]) : _stop(leaf)] = True
    return hidden


def _variable(statistic: str, name: str) -> str:
    return f"{statistic}_{name}".replace("/", "_")  # NetCDF takes a slash for a group.


def field_of(
    dataset: "xr.Dataset", statistic: str, leaf: Mapping[str, Any]
) -> tuple[list, np.ndarray]:
    """Dimensions and values. A complex leaf has its real and imaginary `part` after the time."""
    values = dataset[statistic].values[:, leaf["first"] : _stop(leaf)]
    parts = values.reshape(len(values), leaf["parts"], *leaf["shape"])
    if leaf["kind"] == "complex":
        return ["time", "part", *leaf["dims"]], parts
    total = sum(parts[:, k] * 2.0 ** (leaf["bits"] * k) for k in range(leaf["parts"]))
    return ["time", *leaf["dims"]], np.asarray(total)


def with_leaves(dataset: "xr.Dataset") -> "xr.Dataset":
    return dataset.assign(
        {
            _variable(statistic, name): field_of(dataset, statistic, leaf)
            for name, leaf in leaves_of(dataset).items()
            for statistic in _STATISTICS
            if statistic in dataset and leaf["kind"] != "key"
        }
    )


def without_leaves(dataset: "xr.Dataset") -> "xr.Dataset":
    leaves = json.loads(dataset.attrs.get("leaves", "{}"))
    names = [_variable(statistic, name) for name in leaves for statistic in _STATISTICS]
    return dataset.drop_vars(names, errors="ignore")
