"""Usage: python to_table.py obs_seq.out table.csv. It needs the package pydartdiags."""

import sys

from pydartdiags.obs_sequence.obs_sequence import ObsSequence

sequence = ObsSequence(sys.argv[1])
rows = sequence.df
table = rows[["type", "latitude", "longitude", "time", "observation", *sequence.qc_copie_names]]
table = table.rename(columns={"type": "variable", "observation": "value"})
table["error"] = rows["obs_err_var"] ** 0.5
# DART's oceans give depths as heights. For an atmosphere, name this column height.
table["depth"] = rows["vertical"].where(rows["vert_unit"] == "height (m)")
table["pressure"] = rows["vertical"].where(rows["vert_unit"] == "pressure (Pa)") / 100
table.to_csv(sys.argv[2], index=False)
