"""DAPPER's LETKF on its `sakov2008` set-up. Prints seconds per cycle and the RMSE, as JSON.

It runs in an environment of its own, which has DAPPER and not this package.
"""

import json
import os
import sys
import time

os.environ["MPLBACKEND"] = "agg"

import dapper
import dapper.tools.progressbar
from dapper.da_methods import LETKF
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(1)
HMM.tseq.Ko = int(sys.argv[1]) - 1
truth, observations = HMM.simulate()
method = LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
start = time.perf_counter()
method.assimilate(HMM, truth, observations, liveplots=False)
seconds = time.perf_counter() - start
method.stats.average_in_time()
rmse = float(method.avrgs.err.rms.a.val)
print(json.dumps({"seconds_per_cycle": seconds / len(observations), "rmse": rmse}))
