"""Tuning and learning: `python benchmarks/tuning.py [SECTION ...]`.

Every row is a `fetpf tune` command, whose filter `fetpf run` then scores on seeds of its own.
"""

import contextlib
import tempfile

from common import fetpf, main, table


def score(flags, names=("rmse",)):
    printed = fetpf(f"run {flags} --seed 1")
    errors = (f"{printed[x]:.3f} ± {printed[x + '_standard_error']:.3f}" for x in names)
    return *errors, f"{printed['spread'] / printed['rmse']:.2f}"


def on_lorenz63(*lines):
    def row(line):
        tuned = fetpf(f"tune {line}")
        work = f"{tuned['filter_cycles']:,}", f"{tuned['wall_seconds'] / 60:.1f}"
        return f"`{line}`", *work, *score("--filter filter.json")

    table(["`fetpf tune`", "Cycles", "Minutes", "RMSE", "Spread over error"], map(row, lines))


def settings():
    on_lorenz63(
        "--inflation 1",
        "--inflation 1 --objective log-likelihood",
        "--parameters inflation,gamma,target",
    )


def learned():
    on_lorenz63(
        "--learn --skewed",
        "--learn --skewed --memory --width 64 --steps 14000 --runs 64 --gradient-window 10 "
        "--synthetic 300 --learning-rate 0.002 --precision float32",
    )


def convolutional():
    """The Lorenz '96 of Bach et al., which has every fourth variable observed."""

    def model(size):
        observed = ",".join(map(str, range(0, size, 4)))
        return (
            f"--model lorenz96 --set size={size} --set observed={observed} --set interval=0.15 "
            "--set dt=0.03"
        )

    def row(members, size=40, runs=10, cycles=1500):
        training = (
            f"--filter letkf --members {members} --radius 3 --rotate --learn --objective energy "
            "--steps 1500 --runs 4 --gradient-window 10 --learning-rate 0.002 --score-cycles 100 "
            "--precision float32"
        )
        if size == 40:
            fetpf(f"tune {model(40)} {training} -o {members}.json")
        flags = f"--filter {members}.json --runs {runs} --cycles {cycles} --spinup 100"
        return members, f"{size:,}", *score(f"{model(size)} {flags}", ("rmse_time_mean",))

    header = ["Members", "Variables", "Time-mean RMSE", "Spread over error"]
    table(header, (row(*x) for x in [(10,), (5,), (20,), (40,), (10, 4000, 2, 250)]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(settings, learned, convolutional)
