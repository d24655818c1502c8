"""An LETKF on members' files in NumPy: batched, with a tree search and a thread for each core."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

EARTH = 6371.0
HALF_WIDTH = 1.82  # Of the taper, per unit of radius.


def points(north, east):
    north, east = np.radians(north), np.radians(east)
    along = np.cos(north)
    return EARTH * np.column_stack([along * np.cos(east), along * np.sin(east), np.sin(north)])


def gaspari_cohn(z):
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def analyse_files(files, observations, output, radius):
    fields, seen = [], pd.read_csv(observations)
    for name in files:
        with netCDF4.Dataset(name) as file:
            file.set_auto_mask(False)
            fields.append(file["x"][:])
            north, east = file["lat"][:], file["lon"][:]
    fields, count, width = np.stack(fields, axis=-1), len(files), HALF_WIDTH * radius
    interpolate = RegularGridInterpolator(
        (north, east), fields, bounds_error=False, fill_value=None
    )
    predicted = interpolate(seen[["lat", "lon"]].values)
    errors, centre = seen["error"].values, predicted.mean(axis=1)
    responses = (predicted - centre[:, None]) / errors[:, None]
    innovations, tree = (
        (seen["value"].values - centre) / errors,
        KDTree(points(seen["lat"], seen["lon"])),
    )

    def update(row):
        places, x = points(np.full(len(east), north[row]), east), fields[row].astype(float)
        most = max(2, tree.query_ball_point(places, 2 * width, return_length=True).max())
        chords, near = tree.query(places, most)
        weights = gaspari_cohn(2 * EARTH * np.arcsin(chords / (2 * EARTH)) / width)
        weighted = (responses[near] * weights[..., None]).mT
        values, vectors = np.linalg.eigh(weighted @ responses[near] + (count - 1) * np.eye(count))
        own = (x - x.mean(axis=1, keepdims=True))[:, None] @ vectors
        shift = own / values[:, None] @ (vectors.mT @ (weighted @ innovations[near, None]))
        spread = own * np.sqrt((count - 1) / values)[:, None] @ vectors.mT
        fields[row] = x.mean(axis=1, keepdims=True) + (shift + spread)[:, 0]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(update, range(len(north))))
    os.mkdir(output)
    for k, name in enumerate(files):
        with netCDF4.Dataset(shutil.copy(name, output), "r+") as file:
            file["x"][:] = fields[..., k]
