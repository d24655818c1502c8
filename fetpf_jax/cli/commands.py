"""Each command's flags, as one dataclass. Its work is `main` in the module of the same name."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from ..io.tables.dialect import Dialect
from .flags import (
    Batch,
    FilterFlags,
    FilterGroup,
    GridFlags,
    HostFlags,
    Json,
    ModelFlags,
    ModelGroup,
    Output,
    Precision,
    ProtocolFlags,
    Reading,
    Seed,
    SeriesFlags,
    SeriesGroup,
    TableFlags,
    Workers,
    check_seed,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """Score a filter in a twin experiment; by default the paper's FETPF with 5 members."""

    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    protocol: ProtocolFlags = ProtocolFlags()
    batch: Batch = None
    dialect: Reading = Dialect()
    workers: Workers = None
    precision: Precision = "float64"
    json: Json = False


@dataclasses.dataclass(frozen=True)
class Assimilate:
    """Filter a series and write the estimates; by default of a local level fitted to it.

    Args:
        observations: A CSV, TSV, xlsx, NetCDF or .npy file with a row per time.
        output: A .csv, .tsv or .nc file (default NAME-estimates.csv, for the file NAME.csv).
        ensemble: A table of initial members, in place of draws from the model.
        save_state: Write where the run ends to this JSON file; with host dynamics, after every row.
        resume: Go on from such a file, with the same model and filter flags.
        smooth: Let every estimate use later observations too.
        lag: With --smooth, use only this many later rows, which bounds the memory.
        forecast: Also forecast this many rows past the last observation.
        by: A column of labels, each of which has a series of its own.
        seed: Fixes every random draw (default 0).
    """

    observations: Path
    _: dataclasses.KW_ONLY
    output: Annotated[Path | None, Parameter(alias="-o")] = None
    ensemble: Path | None = None
    save_state: Path | None = None
    resume: Path | None = None
    smooth: bool = False
    lag: int | None = None
    forecast: int | None = None
    by: str | None = None
    seed: Annotated[int | None, Parameter(validator=check_seed)] = None
    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    series: SeriesGroup = SeriesFlags()
    dialect: Reading = Dialect()
    workers: Workers = None
    precision: Precision = "float64"
    json: Json = False


@dataclasses.dataclass(frozen=True)
class Inspect:
    """Show how a file of observations is read, without filtering it.

    Args:
        observations: Any file that `assimilate` takes.
        rows: How many of its first rows to show.
    """

    observations: Path
    _: dataclasses.KW_ONLY
    rows: int = 5
    series: SeriesGroup = SeriesFlags()
    dialect: Reading = Dialect()
    json: Json = False


@dataclasses.dataclass(frozen=True)
class Check:
    """Find by simulation whether a filter is right on a model. Its defaults are assimilate's.

    Args:
        observations: A series, whose times, inputs and missing values the simulations share.
        output: The figure: a .png, .pdf or .svg file.
        runs: How many truths are simulated.
        cycles: The length of each (default the series', or 100).
    """

    observations: Path | None = None
    _: dataclasses.KW_ONLY
    output: Output = Path("check.png")
    runs: int = 40
    batch: Batch = None
    cycles: int | None = None
    seed: Seed = 0
    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    series: SeriesGroup = SeriesFlags()
    dialect: Reading = Dialect()
    workers: Workers = None
    precision: Precision = "float64"
    json: Json = False


@dataclasses.dataclass(frozen=True)
class Analyse:
    """Update members' NetCDF files with a table of observations.

    The default filter is adaptive, whose radius --radius fixes and --max-radius caps. They are in
    km, or on a plane in metres. --target is a file of past states.

    Args:
        files: One or several for each member, or one with a dimension of members. They are not
            changed.
        observations: A table with the columns variable, latitude and longitude (or x and y), depth,
            height, pressure or level, value, and error (a standard deviation). Or NetCDF: in
            IODA's groups, or a gridded product.
        output: A new folder for the updated files, the feedback, the maps and the memory.
        variables: Those to update, separated by commas (default all that differ among members,
            have places, and are not whole numbers).
        member_dimension: Its name, in a single file.
        predicted: A table of the members' own predictions, with a row per observation.
        bounds: NAME=LOWER,UPPER, of which either may be empty. May be repeated.
        vertical_radius: Of the localization, in the units of the levels (default none).
        outlier: Set aside observations this many standard deviations from the forecast.
        memory: The memory.json of the previous cycle's folder.
        tile_size: How many variables are analysed at once.
        config: A TOML file of any of these flags, which those of the command line override.
    """

    files: Annotated[tuple[Path, ...], Parameter(show_default=False)] = ()
    _: dataclasses.KW_ONLY
    observations: Path
    output: Output = Path("analysis")
    variables: str | None = None
    member_dimension: str | None = None
    predicted: Path | None = None
    bounds: list[str] | None = None
    vertical_radius: float | None = None
    outlier: float = 5.0
    memory: Path | None = None
    tile_size: int = 8192
    config: Path | None = None
    seed: Seed = 0
    grid: Annotated[GridFlags, Parameter(name="*", group="Members")] = GridFlags()
    table: Annotated[TableFlags, Parameter(name="*", group="Observations")] = TableFlags()
    filter: FilterGroup = FilterFlags()
    dialect: Reading = Dialect()
    workers: Workers = None
    json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulate:
    """Write simulated observations with their truth, as a table that `assimilate` reads.

    Args:
        output: A .csv, .tsv, .xlsx or .nc file.
        cycles: The number of rows (default 1000, or all of --inputs). The first is at time 0.
        inputs: A table of the inputs of a driven model, and perhaps of the times.
    """

    output: Output = Path("twin.csv")
    cycles: int | None = None
    inputs: Path | None = None
    seed: Seed = 0
    model: ModelGroup = ModelFlags()
    dialect: Reading = Dialect()


@dataclasses.dataclass(frozen=True)
class Plot:
    """Draw the estimates of `assimilate`, the scores of `sweep`, or the maps of `analyse`.

    Args:
        result: The file or folder that it wrote.
        output: A .png, .pdf or .svg file (default the result's name with .png).
        components: Which of the state to draw, separated by commas (default the first eight).
        last: Draw only this many last cycles.
        series: Which one to draw, from a result of --by.
        panels: The estimates alone; or the innovations, effective sample size and ranks alone.
        score: Of a sweep: which one to draw (default rmse).
        axis: Of a sweep: the horizontal one (default the longest of numbers).
    """

    result: Path
    _: dataclasses.KW_ONLY
    output: Annotated[Path | None, Parameter(alias="-o")] = None
    components: str | None = None
    last: int | None = None
    series: str | None = None
    panels: Literal["all", "estimates", "diagnostics"] = "all"
    score: str | None = None
    axis: str | None = None


@dataclasses.dataclass(frozen=True)
class Tune:
    """Fit settings of a filter or a model by gradient, and save them for --filter.

    A tuning that was killed resumes when the same command is given again.

    Args:
        observations: A series to train on, as for `assimilate`. Without it, truths are simulated.
        parameters: What to tune, separated by commas, such as inflation,gamma,target or
            arguments of the model's function (default inflation, or else rejuvenation).
        by: A column of labels, each of which has a series of its own. They share the parameters.
        per_series: With --by, what each series has for itself, separated by commas.
        constraints: NAME=positive, fraction, covariance or real. May be repeated. An argument that
            starts positive stays so by default.
        learn: Train a network that gives the inflation, gamma and the target from the forecast.
        skewed: With --learn, let the network also skew the synthetic members.
        memory: With --learn, let the network also see the moments of the last posterior.
        convolutional: With --learn and --filter lfetpf, share the network's weights over space, so
            that it serves a grid of any size. That of --filter letkf always does.
        width: With --learn, the size of the network's hidden layers (default 32).
        objective: By default squared-error with a truth, and log-likelihood without.
        steps: Of the optimiser, Adam with a cosine decay (default 500; 100 if a search on
            whole runs follows; and on a series until it has converged).
        runs: How many are filtered in each step.
        gradient_window: The number of cycles after which gradients are cut (default 8, or for
            a model that is fitted to a series, as many as keep them from growing).
        learning_rate: The first step size (default 0.05, or 0.005 for a network).
        clip: No run's gradient is longer than this multiple of the median over the runs.
        score_cycles: The length of the simulated runs that give the score.
        holdout: The last share of the series, which is then kept for the score alone.
        output: The JSON file of the tuned filter.
        plot: The figure of the history (default the output's name with .png).
    """

    observations: Path | None = None
    _: dataclasses.KW_ONLY
    parameters: str | None = None
    by: str | None = None
    per_series: str | None = None
    constraints: list[str] | None = None
    learn: bool = False
    skewed: bool = False
    memory: bool = False
    convolutional: bool = False
    width: int | None = None
    objective: Literal["squared-error", "crps", "energy", "log-likelihood"] | None = None
    steps: int | None = None
    runs: int = 24
    batch: Batch = None
    gradient_window: int | None = None
    learning_rate: float | None = None
    clip: float = 10.0
    score_cycles: int = 2000
    holdout: float = 0.0
    output: Output = Path("filter.json")
    plot: Path | None = None
    seed: Seed = 0
    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    series: SeriesGroup = SeriesFlags()
    dialect: Reading = Dialect()
    precision: Precision = "float64"
    json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep:
    """Score every combination of some settings. The same command resumes an interrupted sweep.

    Args:
        grid: NAME=A,B,C: values of a filter's flag or of a model's argument. May be repeated.
        output: The NetCDF file of results.
    """

    grid: list[str]
    output: Output = Path("sweep.nc")
    batch: Batch = None
    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    protocol: ProtocolFlags = ProtocolFlags()
    hosts: HostFlags = HostFlags()
    dialect: Reading = Dialect()
    workers: Workers = None
    precision: Precision = "float64"
    json: Json = False


@dataclasses.dataclass(frozen=True)
class Climatology:
    """Write a target covariance for --target, from a model or from a file of states.

    Args:
        states: A table with a row per state. Without it, the model is run.
        output: The JSON file to write.
        rank: 0 for a diagonal target, more for low rank plus diagonal (default dense).
        clusters: In place of one covariance, this many k-means centres of a filter's forecast
            covariances (by default an ETPF's, with 100 members).
        cycles: The length of the model's run (default 50,000, or 20,000 for clusters).
    """

    states: Path | None = None
    _: dataclasses.KW_ONLY
    output: Output = Path("target.json")
    rank: int | None = None
    clusters: int | None = None
    cycles: int | None = None
    seed: Seed = 0
    model: ModelGroup = ModelFlags()
    filter: FilterGroup = FilterFlags()
    dialect: Reading = Dialect()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reproduce:
    """Run the paper's experiments and draw its figures. The same command resumes.

    Args:
        output: The folder for the sweeps, the figures and the table.
        quick: Few sizes and short runs, and no comparison at each method's best setting.
    """

    output: Output = Path("reproduction")
    quick: bool = False
    seed: Seed = 0
    batch: Batch = None
    precision: Precision = "float64"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Info:
    """Show which exact solver is in use, with versions and devices."""

    json: Json = False


COMMANDS = (
    Run,
    Assimilate,
    Inspect,
    Check,
    Analyse,
    Simulate,
    Plot,
    Tune,
    Sweep,
    Climatology,
    Reproduce,
    Info,
)
