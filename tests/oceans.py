"""A small ocean on the whole globe, and observations of it."""

import numpy as np
import pandas as pd
import xarray as xr

import fetpf_jax as fj

DEPTH, LATITUDE, LONGITUDE = [0.0, 50, 200], np.arange(-80.0, 81, 10), np.arange(0.0, 360, 10)
NOWHERE = fj.Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)


def letkf(radius=1500, **options):
    return fj.LETKF(fj.Localization(NOWHERE, radius), **options)


def ocean(members=8, seed=0):
    """It has land from 90 to 120 degrees east, and a bottom that all members share."""
    rng = np.random.default_rng(seed)
    height = rng.normal(size=(members, 1, 1)) + rng.normal(size=(members, 17, 36)) / 2
    temperature = 10 + height[:, None] + rng.normal(size=(members, 3, 17, 36)) / 2
    dataset = xr.Dataset(
        {
            "height": (("member", "lat", "lon"), height, {"units": "m"}),
            "temperature": (("member", "depth", "lat", "lon"), temperature, {"units": "degC"}),
            "bottom": (("lat", "lon"), np.full((17, 36), 4000.0)),
        },
        {
            "depth": ("depth", DEPTH, {"positive": "down", "units": "m"}),
            "lat": ("lat", LATITUDE, {"units": "degrees_north"}),
            "lon": ("lon", LONGITUDE, {"units": "degrees_east"}),
        },
        {"title": "A small ocean"},
    )
    return dataset.where((dataset["lon"] < 90) | (dataset["lon"] > 120))


def sightings(variable, latitude, longitude, value=0.0, error=1.0, **more):
    columns = {"variable": variable, "latitude": latitude, "longitude": longitude}
    return pd.DataFrame(columns | {"value": value, "error": error} | more)
