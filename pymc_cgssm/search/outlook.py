"""What a monitor needs to know of the pixels' channels at the end of the record."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import WANDERS
from pymc_cgssm.patterns.weather import row_coefficients
from pymc_cgssm.search.clouds import FAR, PSEUDOCOUNT, Clouds
from pymc_cgssm.search.group import Searched, SearchModel
from pymc_cgssm.search.pixels import Group, row_means
from pymc_cgssm.search.priors import MEMORY
from pymc_cgssm.search.trend import wander_of

SWING_DATES = 12
MIXING, SCALE, MODEL, COUNT, WEIGHT, WANDER, SPREAD, NOISE = range(8)
"""The columns of the field `search_channel`. MIXING is the band's share in the channel, and WEIGHT
the band's usual weight. The others are alike in all bands: the channel's noise, the number of its
values, the mean and the variance of its AR part on the last date, and from NOISE on, the waves of
its noise."""


def outlook_fields(
    bands: Group, fitted: Searched, channels: Group, searched: Searched, learned: SearchModel
) -> dict[str, Floats]:
    """`channel` (R, column, series); and `correction` (q, series), given several bands."""
    found, p, B, R = searched.series, len(bands.pixels), bands.width, channels.width
    wander, spread = wander_of(found, learned.series).smooth(found.residual, searched.weights)
    ratio, count = np.exp(searched.noise[:, 1]), np.isfinite(found.residual).sum(axis=1)
    columns = np.zeros((NOISE + learned.waves.shape[1], p * R))
    columns[SCALE], columns[MODEL], columns[COUNT] = (
        found.scale * ratio,
        found.noise.argmax(axis=1),
        count,
    )
    columns[WANDER], columns[SPREAD], columns[NOISE:] = (
        wander[:, -1],
        spread[:, -1],
        searched.noise[:, 2:].T,
    )
    channel = columns.T.reshape(p, R, -1, 1).repeat(B, axis=3)
    channel[:, :, MIXING] = 1.0 if channels.mixing is None else channels.mixing
    channel[:, :, WEIGHT] = bands.mean_weight.reshape(p, 1, B)
    fields = {"channel": channel.transpose(1, 2, 0, 3).reshape(R, -1, p * B)}
    if channels.mixing is not None:
        fields["correction"] = _correction(fitted, channels.mixing, searched, learned).T
    return fields


def _correction(
    fitted: Searched, mixing: Floats, searched: Searched, learned: SearchModel
) -> Floats:
    """(series, q): what the bands' coefficients lack for their mixtures to be the channels'.

    Haze leaves errors in the former, which are large beside the noise of a channel.
    """
    (p, R, B), X = mixing.shape, learned.design
    residual, scale = fitted.series.residual.reshape(p, B, -1), fitted.series.scale.reshape(p, B, 1)
    is_whole = (np.isfinite(residual) | np.isnan(residual).all(axis=2, keepdims=True)).all(axis=1)
    excess = (mixing @ np.nan_to_num(residual)).reshape(p * R, -1) - searched.series.residual
    excess[~is_whole.repeat(R, axis=0)] = np.nan
    coefficients = row_coefficients(1.0 * np.isfinite(excess), np.nan_to_num(excess), X, 0.1)
    is_late = np.isfinite(excess)[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3
    coefficients[:, 0] += row_means(np.where(is_late, excess - coefficients @ X.T, np.nan))
    lifts = scale * np.linalg.pinv(mixing * scale.swapaxes(1, 2), 1e-6)
    return (lifts @ coefficients.reshape(p, R, -1)).reshape(p * B, -1)


def swing_of(windows: Floats, models: Ints) -> float | None:
    """How much more the means of windows (pixel, R, date) vary than white noise of sd 1 would.

    Seasons differ from year to year, and a noise model that was fitted date by date misses that.
    None if too few of the pixels, whose noise models are (pixel, R), can tell.
    """
    count = np.isfinite(windows).any(axis=1).sum(axis=1)
    is_used = (count >= SWING_DATES / 2) & (MEMORY[models] <= WANDERS).all(axis=1)
    if is_used.sum() < PSEUDOCOUNT:
        return None
    sums = np.nan_to_num(windows[is_used]).clip(-FAR, FAR).sum(axis=2)
    squares = np.quantile(sums**2 / count[is_used, None], 0.68, axis=0)  # 1 for a normal law
    return max(float(squares.max()) - 1.5, 0.0) / float(count[is_used].mean())


def find_swing(searched: Searched, R: int) -> float:
    """That in the search of a sample's channels."""
    found, n = searched.series, searched.series.residual.shape[1]
    z = (found.residual * np.sqrt(searched.weights) / found.scale[:, None]).reshape(-1, R, n)
    width = min(n, int(SWING_DATES / np.isfinite(z).any(axis=1).mean()))
    windows = np.vstack(np.split(z[..., : n // width * width], n // width, axis=2))
    models = np.tile(found.noise.argmax(axis=1).reshape(-1, R), (n // width, 1))
    return swing_of(windows, models) or 0.0


def find_clouds(searched: Searched, R: int, learned: SearchModel) -> Clouds:
    """Those in the search of a sample's channels."""
    found = searched.series
    steady = np.where(searched.weights > 0, 1.0, 0.0) * learned.series.date_weight.clip(min=1)
    errors = wander_of(found, learned.series).errors(found.residual, steady)
    errors = errors.reshape(-1, R, errors.shape[1]).swapaxes(1, 2).reshape(-1, R)
    errors = errors[np.isfinite(errors).any(axis=1)]
    return Clouds.of(errors[:-1], errors[1:])
