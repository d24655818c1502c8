"""Writes a twin experiment's first members, and each cycle's observations, on the equator."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import fetpf_jax as fj

model, east = fj.lorenz96(), 9.0 * np.arange(40)
twin = fj.simulate(jax.random.key(0), model, int(sys.argv[1]))
np.save("truth.npy", twin.states)

grid = xr.Dataset(
    coords={
        "lat": ("lat", [0.0], {"units": "degrees_north"}),
        "lon": ("lon", east, {"units": "degrees_east"}),
    }
)
Path("cycle-0").mkdir()
for k, state in enumerate(model.sample_ensemble(jax.random.key(1), 10, twin.initial_state)):
    member = grid.assign(x=(("lat", "lon"), np.array([state], float)))
    member.to_netcdf(f"cycle-0/member-{k}.nc", format="NETCDF3_CLASSIC", engine="netcdf4")

for cycle, values in enumerate(np.asarray(twin.observations, float), 1):
    table = {"variable": "x", "latitude": 0, "longitude": east, "value": values, "error": 1}
    pd.DataFrame(table).to_csv(f"observations-{cycle}.csv", index=False)
