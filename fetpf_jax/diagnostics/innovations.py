"""Tests of the innovations, which under a right model are uncorrelated, of mean 0 and variance 1.

A finding must be both significant and large, or a long series would show every small flaw. The
standard errors are the innovations' own, so the tests hold for counts and heavy tails too.
"""

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .findings import FilterWarning, Kind, Record, finding, first_few, name_of

Columns = Float[np.ndarray, "cycles columns"]
PerColumn = Float[np.ndarray, " columns"]

_LEVEL = 0.002  # Each test's chance of a false alarm, over all its columns and lags.
_FEWEST_ROWS, _MAX_LAGS = 10, 60
_MIN_BIAS, _MIN_FACTOR, _MIN_CORRELATION, _MIN_CYCLE = 0.25, 1.4, 0.2, 0.03
_WINDOW, _LOST, _LARGEST_SQUARE = 25, 4, 25
_OUTLIER, _UNLIKELY = 6, 14  # Standard deviations, and a fall of the log-likelihood.
_MEDIAN_SQUARE = 0.455  # That of a standard normal.


class _Scores(NamedTuple):
    """Standardised innovations, NaN where missing.

    Attributes:
        surprise: Minus each row's log density of them; for Gaussian ones, half their squares.
        what: Their name in a message.
    """

    values: Columns
    surprise: Float[np.ndarray, " cycles"]
    names: Sequence[str] | None
    what: str

    def name(self, column: int) -> str:
        return name_of(self.names, "y" if self.what == "innovations" else "x", column)


def _scores(record: Record) -> _Scores | None:
    """Where the likelihood has no `moments`, the analysis increments stand in.

    By the law of total variance, their mean square is the variance that the analyses remove.
    """
    analysed = record.analysed[:, None]
    known = analysed & np.isfinite(record.innovation) & (record.innovation_variance > 0)
    if known.any():
        variances = np.where(known, record.innovation_variance, 1).astype(float)
        values = np.where(known, record.innovation / np.sqrt(variances), np.nan)
        constants = np.sum(known * np.log(2 * np.pi * variances), axis=1) / 2
        return _Scores(
            values, -record.log_likelihoods - constants, record.observed_names, "innovations"
        )
    if record.increment is None or record.forecast_spread is None:
        return None
    known = analysed & record.continuous & (record.forecast_spread > 0)
    before = np.where(known, record.forecast_spread, 1).astype(float)
    removed = np.where(known, 1 - (record.spread / before) ** 2, 0).sum(axis=0)
    removed /= np.maximum(known.sum(axis=0), 1)
    known &= removed > max(0.1, 5 / record.members)  # Less would be mostly sampling noise.
    values = np.where(
        known, record.increment / (before * np.sqrt(np.maximum(removed, 0.1))), np.nan
    )
    return _Scores(values, -record.log_likelihoods, record.names, "increments")


def innovation_findings(record: Record) -> Iterator[FilterWarning]:
    scores = _scores(record)
    if scores is None or np.isnan(scores.values).all():
        return
    lost = np.zeros(len(scores.values), bool)
    # A rare count is far off in deviations, but not unlikely. So a row counts by the lesser.
    counts = np.maximum(np.sum(~np.isnan(scores.values), axis=1), 1)
    ceilings = 2 * scores.surprise / counts if scores.what == "innovations" else np.inf
    for first, last in lost_stretches(scores.values, ceilings):
        lost[first : last + 1] = True
    if lost.any():
        rows = np.flatnonzero(lost & record.analysed)
        yield finding(
            "lost track",
            rows,
            f"the filter lost track in {record.spans(rows)} ({len(rows)} of {len(lost)} rows)",
            f"Its {scores.what} are far larger than predicted, as when the model has too little "
            "noise or the ensemble too little spread",
            "Check the noise levels and the initial distribution, or raise the members, or "
            "a fixed filter's inflation (--inflation)",
        )
    outlying = _outliers(scores) & ~lost
    jumping = outlying & _persists(record, scores)
    for kind, rows in [("outliers", outlying & ~jumping), ("jumps", jumping)]:
        if rows.any():
            yield _of_outliers(record, scores, rows, kind)  # pyright: ignore[reportArgumentType]
    kept = ~(lost | outlying)[:, None] & ~np.isnan(scores.values)
    kept &= kept.sum(axis=0) >= _FEWEST_ROWS
    if kept.any():
        yield from _of_moments(record, scores, kept)


def lost_stretches(scores: Columns, ceilings: np.ndarray | float = np.inf) -> list[tuple[int, int]]:
    """The first and last cycle of each stretch of 25 in which the mean square is over 4.

    Chance does that to a calibrated filter once in 1e10. Squares are capped at 25, so that a few
    outliers do not count. Where all are somewhat large, the threshold is up to twice as high.
    """
    known = ~np.isnan(scores)
    seen = np.flatnonzero(known.any(axis=1))
    window = min(_WINDOW, len(seen))
    if window < 5:
        return []
    squares = np.where(known, np.minimum(scores**2, _LARGEST_SQUARE), 0)
    means = np.fmin(squares.sum(axis=1) / np.maximum(known.sum(axis=1), 1), np.maximum(ceilings, 1))
    means = means[seen]
    windows = np.convolve(means, np.ones(window) / window, "valid")
    if windows.max() <= _LOST:
        return []
    threshold = _LOST * np.clip(np.median(squares[known]) / _MEDIAN_SQUARE, 1, 2)
    in_bad_window = np.convolve(windows > threshold, np.ones(window)) > 0
    stretches = []
    for start, stop in np.flatnonzero(np.diff(in_bad_window, prepend=0, append=0)).reshape(-1, 2):
        # A window reaches past the trouble. Keep the part in which the excess builds up most.
        excess = np.cumsum([0, *(means[start:stop] - threshold)])
        last = max(np.argmax(excess - np.minimum.accumulate(excess)), 1)
        stretches.append((seen[start + np.argmin(excess[:last])], seen[start + last - 1]))
    return stretches


def _outliers(scores: _Scores) -> Bool[np.ndarray, " cycles"]:
    """Far off, and unlikely too: a heavy tail or a rare count is far off by right."""
    far = np.asarray((abs(scores.values) > _OUTLIER).any(axis=1))
    if not far.any():
        return far
    usual = scores.surprise[~far & ~np.isnan(scores.values).all(axis=1)]
    if len(usual) < 5:
        return far
    low, middle = np.quantile(usual, [0.1, 0.5])
    return far & (scores.surprise > middle + _UNLIKELY - 2 * (middle - low))


def _persists(record: Record, scores: _Scores) -> Bool[np.ndarray, " cycles"]:
    """Find the rows whose largest innovation the next observation bears out.

    With a gain K, a jump leaves `1 - K` of itself in the next innovation, and a wrong observation
    leaves `-K`. An innovation of z deviations moves the mean by `z sqrt(K)` forecast spreads, which
    gives K. That holds for a particle filter too, whose mean cannot move beyond its members.
    """
    moves = np.zeros(len(scores.values))
    if record.forecast_spread is not None and record.increment is not None:
        before = np.where(record.forecast_spread > 0, record.forecast_spread, np.nan)
        moves = np.nan_to_num(abs(record.increment) / before).max(axis=1)
    persists, previous = np.zeros(len(moves), bool), -2
    for row in np.flatnonzero((abs(scores.values) > _OUTLIER).any(axis=1)):
        first, *later = scores.values[row : row + _WINDOW, np.nanargmax(abs(scores.values[row]))]
        later = [x for x in later if not np.isnan(x)]
        # A wrong observation pulls the mean away, so the next rows are far off the other way.
        is_echo = row == previous + 1 and not persists[previous]
        gain = min((moves[row] / first) ** 2, 1)
        # The last row has no next one, so it is a jump only if it continues one.
        is_borne_out = later[0] / first > 0.5 - gain if later else row == previous + 1
        persists[row] = is_borne_out and not is_echo
        previous = row
    return persists


def _of_outliers(
    record: Record, scores: _Scores, outlying: Bool[np.ndarray, " cycles"], kind: Kind
) -> FilterWarning:
    rows = np.flatnonzero(outlying)
    sizes = np.nan_to_num(abs(scores.values[rows]))
    places = [
        f"row {record.line(int(rows[k]))} "
        f"({scores.name(int(sizes[k].argmax()))}, {sizes[k].max():.0f})"
        for k in np.argsort(-sizes.max(axis=1)).tolist()
    ]
    seen = f"{scores.what} of over {_OUTLIER} standard deviations were assimilated: "
    return finding(kind, rows, seen + first_few(places), *_ADVICE[kind])


_ADVICE: dict[Kind, tuple[str, str]] = {
    "outliers": (
        "The observations may be wrong, or their errors have heavier tails than the model's",
        "Mark them as missing, or use a heavy-tailed likelihood",
    ),
    "jumps": (
        "The next observations bear them out, so the state jumped further than the members did, "
        "and the log-likelihood is too low",
        "Keep these rows. Give the dynamics such jumps; or if they have them, use enough members "
        "for some to make each",
    ),
    "autocorrelated": (
        "The model lacks a season, a trend or other dynamics, or its noise levels are out of "
        "proportion, so its forecasts miss what can be foreseen",
        "Add that to the model, or fit its variances with tune",
    ),
    "biased": (
        "The model lacks a trend or a forcing, or a sensor has an offset",
        "Add that to the model, as a term or as a component of the state",
    ),
    "too large": (
        "The errors of the model or of the observations are larger than stated, so the spread "
        "is too small",
        "Fit the variances with tune, or see with check whether the filter needs more members",
    ),
    "too small": (
        "The errors of the model or of the observations are smaller than stated, or the filter "
        "adds too much spread",
        "Fit the variances with tune, or lower any inflation",
    ),
}


def _of_moments(
    record: Record, scores: _Scores, kept: Bool[np.ndarray, "cycles columns"]
) -> Iterator[FilterWarning]:
    columns = np.flatnonzero(kept.any(axis=0))
    kept = kept[:, columns]
    values = np.where(kept, scores.values[:, columns], 0)
    counts = kept.sum(axis=0)
    squares = values**2
    mean = values.sum(axis=0) / counts
    square = np.maximum(squares.sum(axis=0) / counts, 1e-30)
    critical = _critical(len(columns))

    # The variance of a mean square: 2 / n if Gaussian, and more than in proportion if not, as
    # a sample understates a heavy tail. Its cube root is nearly normal (Wilson and Hilferty).
    kurtosis = np.maximum(np.sum(squares**2, axis=0) / counts / square**2, 3)
    variance = (kurtosis - 1) ** 2 / (2 * counts)
    excess = (np.cbrt(square) - 1 + np.minimum(variance, 1) / 9) / (np.sqrt(variance) / 3)
    small = (excess < -critical) & (square < 1 / _MIN_FACTOR)
    if small.any() and scores.what == "innovations":  # Rare counts are mostly 0, and rightly so.
        small &= 2 * scores.surprise[kept.any(axis=1)].sum() < counts.sum()
    bias = abs(mean) * np.sqrt(counts / np.maximum(square, 1))
    spread = np.sqrt(np.maximum(square - mean**2, 1e-30))
    described = _autocorrelations(np.clip(kept * (values - mean) / spread, -4, 4), counts)

    def each(chosen: np.ndarray, form: str, numbers: PerColumn) -> dict[int, str]:
        order = np.flatnonzero(chosen)[np.argsort(-abs(numbers[chosen]))]
        return {int(k): form.format(numbers[k]) for k in order}

    found: dict[Kind, dict[int, str]] = {
        "autocorrelated": described,
        "biased": each(
            (bias > critical) & (abs(mean) > _MIN_BIAS), "a mean of {:+.2f} deviations", mean
        ),
        "too large": each(
            (excess > critical) & (square > _MIN_FACTOR),
            "{:.2g} times the predicted variance",
            square,
        ),
        "too small": each(small, "{:.2g} times the predicted variance", square),
    }
    for kind, details in found.items():
        if details:
            rows = np.flatnonzero(kept[:, list(details)].any(axis=1))
            listed = [f"{scores.name(int(columns[k]))} ({text})" for k, text in details.items()]
            span = f"rows {record.line(rows[0])} to {record.line(rows[-1])}"
            seen = f"the {scores.what} of {span} are {kind}: {first_few(listed)}"
            yield finding(kind, rows, seen, *_ADVICE[kind])


def _critical(tests: int) -> float:
    """The two-sided normal quantile for so many tests at once, by Bonferroni's bound."""
    return -NormalDist().inv_cdf(_LEVEL / (2 * tests))


def _autocorrelations(centred: Columns, counts: np.ndarray) -> dict[int, str]:
    """Describe each correlated column by its strongest lag, or by Fisher's (1929) period."""
    rows, columns = centred.shape
    lags = max(min(rows // 4, _MAX_LAGS), 1)
    total = np.maximum(np.sum(centred**2, axis=0), 1e-30)
    length = 2 ** int(np.ceil(np.log2(rows + lags)))
    spectra = abs(np.fft.rfft(np.stack([centred.T, centred.T**2]), length)) ** 2
    products, variances = np.fft.irfft(spectra, length)[..., 1 : lags + 1]
    correlations = products / total[:, None]
    # The first lag is the usual one, so it has half of the test's level to itself.
    critical = np.where(np.arange(lags), _critical(2 * columns * lags), _critical(2 * columns))
    significant = products**2 > critical**2 * np.maximum(variances, 1)
    strengths = abs(correlations) * (significant & (abs(correlations) > _MIN_CORRELATION))
    peaks = spectra[0, :, 1:].max(axis=1) / total
    cyclic = (peaks > np.log(columns * rows / _LEVEL)) & (2 * peaks / counts > _MIN_CYCLE)

    described = {}
    for k in np.flatnonzero(strengths.any(axis=1) | cyclic):
        lag = int(strengths[k].argmax())
        period = length / (1 + spectra[0, k, 1:].argmax())
        parts = [f"{correlations[k, lag]:.2f} at lag {lag + 1}"] * bool(strengths[k, lag])
        if cyclic[k]:
            parts.append(f"a cycle of about {period:.0f} rows" if period < rows / 2 else "a drift")
        described[int(k)] = ", ".join(parts)
    return described
