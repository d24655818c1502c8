"""`fetpf run`."""

import jax
import numpy as np

from ..batch.twin import twin_experiment
from .commands import Run
from .executors import workers_for
from .filters import Builder
from .models import model_function, undriven_model
from .settings import device_row, devices_in_use, unused_gpu
from .terminal import print_json, print_table, progress_bar, report_failures, with_error


def main(flags: Run) -> None:
    system = undriven_model(
        flags.model, "use fetpf simulate --inputs and then assimilate, or inputs= in Python"
    )
    setup = Builder(system, flags.dialect, function=model_function(flags.model)).setup(flags.filter)
    lengths = flags.protocol.lengths()
    with workers_for(flags.workers, flags.model), progress_bar("Filtering") as progress:
        key = jax.random.key(flags.protocol.seed)
        scores = twin_experiment(
            key, *setup, **lengths, batch=flags.batch, throw=False, progress=progress
        )

    good = scores.status == 0

    def mean_and_error(values: np.ndarray) -> tuple[float, float]:
        error = values[good].std(ddof=1) / good.sum() ** 0.5 if good.sum() > 1 else np.nan
        return values[good].mean() if good.any() else np.nan, error

    rmse, time_mean, spread = map(
        mean_and_error, (scores.rmse, scores.rmse_time_mean, scores.spread)
    )
    name, failed = flags.filter.filter or "fetpf", int(np.sum(~good))
    model_runs = float(np.mean(np.asarray(scores.model_runs)))
    if flags.json:
        print_json(
            {"filter": name, "members": setup.members, **lengths, "seed": flags.protocol.seed}
            | {"rmse": rmse[0], "rmse_standard_error": rmse[1], "spread": spread[0]}
            | {"rmse_time_mean": time_mean[0], "rmse_time_mean_standard_error": time_mean[1]}
            | {"failed_runs": failed, "compile_seconds": scores.compile_seconds}
            | {"run_seconds": scores.run_seconds, "model_runs": model_runs}
            | {"devices": devices_in_use(), "unused_gpu": unused_gpu()}
        )
    else:
        print_table(
            [
                ("Filter", f"{name}, {setup.members} members"),
                (
                    "Runs",
                    "{runs} of {cycles:,} cycles, the first {spinup:,} dropped".format(**lengths),
                ),
                ("RMSE", f"{with_error(*rmse)} (standard error)"),
                ("Time-mean RMSE", with_error(*time_mean)),
                ("Spread", with_error(*spread)),
                ("Model runs a cycle", f"{model_runs:.4g}"),
                ("Failed runs", failed),
                device_row(),
                (
                    "Seconds",
                    f"{scores.compile_seconds:.1f} to compile, {scores.run_seconds:.1f} to run",
                ),
            ]
        )
    report_failures(scores.status)
