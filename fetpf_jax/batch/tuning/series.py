"""The recorded series that a tuning is given, checked, and the sources that are cut from them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.checks import as_real, check_shape
from ...drivers.assimilate import checked_series
from ...drivers.cycle import Row
from ...io.labels import listing
from ...models.clock import as_times, check_regular, from_first_date, run_dates, tick
from ...models.driven import Inputs, first_model
from ..setup import Setup
from .objectives import Truth
from .sources import Panel, Recorded, Segment, Source

_LONGEST_SEGMENT, _SHORTEST_SEGMENT = 128, 8  # Of a series, per step.
_FEWEST_REPLICATES = 4  # Runs of each series in a score, whose scatter shows its noise.
_PARTS = ("observations", "times", "inputs", "start", "truth")


class Series(NamedTuple):
    """One series, of which the first `trained` rows are not held out."""

    rows: Row
    truth: Truth | None
    start: float
    trained: int

    @classmethod
    def of(
        cls,
        setup: Setup,
        holdout: float,
        observations: Any,
        times: Any = None,
        inputs: Any = None,
        start: float = 0.0,
        truth: Any = None,
    ) -> "Series":
        if isinstance(observations, list) and len({np.shape(x)[:1] for x in observations}) > 1:
            raise ValueError(
                "observations has rows of different lengths; give several series as series="
            )
        dates = run_dates(times, observations, inputs)
        rows = checked_series(setup.model, observations, inputs, dates)
        count, model = len(rows.y), first_model(setup.model, rows.inputs)
        setup.check(rows.inputs, rows.y.shape[1], rows.form)
        if truth is not None:
            truth = model.vectors("truth", truth, 1, dates)
            check_shape("truth", truth.shape, count, model.state_shape().size)
            if not np.isfinite(truth).all():
                raise ValueError("truth must be finite in every row")
        if times is None:
            check_regular(start, 0, count, model.interval)
        else:
            times = as_times(from_first_date(times), count, as_real("start", start))
        trained = count - int(np.ceil(holdout * count)) if 0 <= holdout < 1 else 0
        if trained < 1:
            raise ValueError(f"holdout must be a share that leaves rows to train on, got {holdout}")
        return cls(rows._replace(time=times), truth, start, trained)

    def scored(self, training: bool) -> range:
        count = len(self.rows.y)
        return range(self.trained) if training else range(self.trained % count, count)

    def recorded(self, interval: float, training: bool) -> Recorded:
        """Cut the series into equal segments, as few as their greatest length allows."""
        rows = self.scored(training).stop
        length = math.ceil(rows / math.ceil(rows / _LONGEST_SEGMENT))
        segments = _segments(self, 0, length, interval, self.rows.time is not None, training)
        cut = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *segments)
        return Recorded(
            cut.observations, cut.truth, cut.times, cut.scored, cut.start, self.rows.form
        )


def checked_panel(setup: Setup, holdout: float, given: Any) -> dict[Any, Series]:
    """Several series by their labels, which are numbers unless they come in a mapping."""
    if not isinstance(given, Mapping | Sequence) or not len(given):
        raise ValueError(f"series must be a list or a dict of series, got {given!r:.60}")
    panel = {}
    for label, each in given.items() if isinstance(given, Mapping) else enumerate(given):
        parts: Any = (
            each if isinstance(each, Mapping) and "observations" in each else {"observations": each}
        )
        if unknown := [name for name in parts if name not in _PARTS]:
            raise ValueError(f"series {label!r} has {listing(unknown)}, beyond {listing(_PARTS)}")
        try:
            panel[label] = Series.of(setup, holdout, **parts)
        except ValueError as error:
            raise ValueError(f"series {label!r}: {error}") from None
    kinds = [(x.rows.y.shape[1], x.rows.form, x.truth is None) for x in panel.values()]
    for label, kind in zip(panel, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(
                f"series {label!r} must observe what the first does, and have a truth if it has"
            )
    return panel


class Data(NamedTuple):
    """What a tuning trains on, and what gives its scores.

    Attributes:
        inputs: Those of the series, or of the first of several.
        fitting: The rows that were trained on, for the likelihood's peak. Simulations have none.
        labels: Those of several series.
    """

    training: Source
    scoring: Source
    scoring_segments: int
    inputs: Inputs
    has_truth: bool
    fitting: Recorded | Panel | None = None
    labels: Sequence[Any] = ()


def of_one(series: Series, setup: Setup) -> Data:
    interval = first_model(setup.model, series.rows.inputs).interval
    training, scoring = (series.recorded(interval, x) for x in (True, False))
    return Data(
        training, scoring, scoring.lap, series.rows.inputs, series.truth is not None, training
    )


def of_many(panel: Mapping[Any, Series], setup: Setup, runs: int) -> Data:
    """A step sees as many series as it has runs. A score sees every series several times."""
    listed = list(panel.values())
    inputs, has_truth = listed[0].rows.inputs, listed[0].truth is not None
    lanes = functools.partial(_in_lanes, listed, first_model(setup.model, inputs).interval)
    few = max(min(len(listed), runs // _FEWEST_REPLICATES), 1)
    training = lanes(min(len(listed), runs), True)
    fitting = lanes(few, True)
    scoring = lanes(few, False)
    return Data(training, scoring, scoring.lap, inputs, has_truth, fitting, list(panel))


def _in_lanes(panel: Sequence[Series], interval: float, lanes: int, training: bool) -> Panel:
    """The series' segments end to end, in lanes of about equal length."""
    lengths = [x.scored(training).stop for x in panel]
    length = int(np.clip(np.median(lengths) // 3, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))
    timed = any(x.rows.time is not None for x in panel)
    filled: list[list[Segment]] = [[] for _ in range(lanes)]
    # A file's order may follow a trend, which a mini-batch should not.
    for number in np.random.default_rng(0).permutation(len(panel)):
        min(filled, key=len).extend(
            _segments(panel[number], number, length, interval, timed, training)
        )
    first = filled[0][0]
    blank = first._replace(observations=first.observations * np.nan, scored=first.scored & False)
    longest = max(map(len, filled))
    segments = [x for lane in filled for x in lane + [blank] * (longest - len(lane))]
    stacked = jax.tree.map(lambda *x: np.reshape(x, (lanes, longest, *np.shape(x[0]))), *segments)
    return Panel(jax.tree.map(jnp.asarray, stacked), len(panel), panel[0].rows.form)


def _segments(
    series: Series, number: int, length: int, interval: float, timed: bool, training: bool
) -> list[Segment]:
    scored = series.scored(training)
    y, times, inputs, _ = jax.device_get(series.rows)
    ends = tick(series.start, np.arange(1, len(y) + 1), interval) if times is None else times
    segments = []
    for first in range(0, scored.stop, length):
        rows = first + np.arange(length)
        kept = np.minimum(rows, scored.stop - 1)
        own = {name: column[kept] for name, column in inputs.items()}
        segments.append(
            Segment(
                observations=np.where((rows == kept)[:, None], y[kept], np.nan),
                truth=None if series.truth is None else np.asarray(series.truth)[kept],
                times=ends[kept] + (rows - kept) * interval if timed else None,
                scored=(rows >= scored.start) & (rows == kept),
                start=float(ends[first - 1] if first else series.start),
                origin=float(series.start),
                first=np.int32(first),
                lap=0,
                inputs=own,
                series=np.int32(number),
            )
        )
    return segments
