"""The first state of a monitor, from what a fit keeps of each series."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.kernels.monitor import state as at
from pymc_cgssm.kernels.monitor.state import Form
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.search import SavedSearch
from pymc_cgssm.search import outlook
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.priors import STATIONARY
from pymc_cgssm.search.shapes import paths

FIELDS = "coefficients", "scale", "model", "noise", "channel", "correction"
"""The search's. Formats 2 and 3 lack the last two."""


def read_fields(fit: Fitted, setup: Setup) -> dict[str, xr.Variable]:
    """Each as (*pixels, band, ...). Nothing is read yet."""
    scene, dims, found = fit.group(SCENE), setup.layout.dims, {}
    for key in (key for key in FIELDS if f"search_{key}" in scene):
        field = scene[f"search_{key}"].variable
        leading = field.dims[: field.ndim - len(dims)]
        # The store may have other names for the user's dimensions.
        field = (
            xr.Variable((*leading, *dims), field._data)
            if field.dims[len(leading) :] != dims
            else field
        )
        found[key] = field.transpose(*(x for x in dims if x != setup.layout.band), ..., *leading)
    return found


class Start(NamedTuple):
    """All that any block of pixels needs, but for its fields."""

    setup: Setup
    search: SavedSearch

    def block(self, first: int, count: int, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        """The state of so many pixels, whose fields are (pixel, band, ...)."""
        setup, form = self.setup, self.setup.form
        state, unit = form.new(count), np.nan_to_num(fields["scale"].astype(float))
        is_fitted, series = unit > 0, setup.layout.bands_of(first + np.arange(count))
        coefficients = fields["coefficients"].astype(float) + fields.get("correction", 0.0)
        coefficients, fading = np.nan_to_num(coefficients), np.zeros((2, count, form.B))
        coefficients[is_fitted], fading[:, is_fitted] = self._at_the_end(
            coefficients[is_fitted], series[is_fitted]
        )
        inverse = is_fitted / np.where(is_fitted, unit, 1.0)
        form.part(state, at.BASE)[:], form.part(state, at.UNIT)[:] = coefficients[..., 0], unit
        coefficients[..., 0] -= form.part(state, at.BASE)
        form.part(state, at.COEFFICIENTS)[:] = coefficients * inverse[..., None]
        form.part(state, at.FADING)[:] = (left := fading[0] * inverse)

        channel = np.nan_to_num(
            fields["channel"] if "channel" in fields else self._as_channel(fields)
        )
        own = channel[np.arange(count), is_fitted.argmax(axis=1)].transpose(2, 0, 1).astype(float)
        scale = np.where(own[outlook.SCALE] > 0, own[outlook.SCALE], 1.0)
        mixing = (channel[..., outlook.MIXING] * unit[..., None]).swapaxes(1, 2)
        form.part(state, at.MIXING)[:] = mixing / scale[..., None]
        form.part(state, at.MODEL)[:] = own[outlook.MODEL]
        form.part(state, at.NOISE)[:] = own[outlook.NOISE :].transpose(1, 2, 0)
        form.part(state, at.WANDER)[:] = own[outlook.WANDER] / scale
        form.part(state, at.SPREAD)[:] = own[outlook.SPREAD] / scale**2
        counts = form.part(state, at.COUNTS).T
        counts[at.SEEN] = counts[at.SETTLED] = own[outlook.COUNT].max(axis=1)
        counts[at.HALF_LIFE] = fading[1][np.arange(count), np.abs(left).argmax(axis=1)]
        counts[at.SINCE] = setup.calendar.position[self.search.date_weight > 0][-1] - setup.end
        counts[at.USUAL] = (channel[..., 0, outlook.WEIGHT] * is_fitted).sum(
            axis=1
        ) / is_fitted.sum(axis=1).clip(min=1)
        return state

    def _at_the_end(self, coefficients: Floats, series: Ints) -> tuple[Floats, Floats]:
        """The coefficients (series, q) with all changes in them, for a line that starts at the end.

        Also returns (2, series): what is left of the changes that fade, and their half-life.
        """
        end, span, p = self.setup.end, self.search.record["span"], len(series)
        order = np.argsort(series)
        coefficients[order, : self.setup.form.q - self.setup.patterns] += self.search.regime_sums(
            series[order], self.setup.form.q - self.setup.patterns
        )
        coefficients[:, 0] += coefficients[:, 1] * (end / span - 0.5)
        coefficients[:, 1] /= span
        place, date, forms = self.search.terms_of(series[order])
        place, position = order[place], self.setup.calendar.position[date]
        size, _, duration, half_life = forms.T
        later = forms.copy()
        later[np.isfinite(half_life), 3] = np.inf
        left = paths(len(place), np.array([end]), np.arange(len(place)), 0 * place, later)[:, 0]
        fades, is_bend = np.isfinite(half_life), np.isnan(half_life)
        left[fades] *= 0.5 ** ((end - position[fades]) / half_life[fades])
        coefficients[:, 0] += np.bincount(place, left * ~fades, p)
        coefficients[:, 1] += np.bincount(place[is_bend], size[is_bend] / duration[is_bend], p)
        place, left, half_life = place[fades], left[fades], half_life[fades]
        lives = np.bincount(place, abs(left) * half_life, p) / (
            np.bincount(place, abs(left), p) + 1e-300
        )
        return coefficients, np.array([np.bincount(place, left, p), lives])

    def _as_channel(self, fields: Mapping[str, np.ndarray]) -> Floats:
        """The field `channel` of a fit that was saved without it. Its AR parts are unknown."""
        noise, model = fields["noise"][:, 0].T, np.nan_to_num(fields["model"][:, 0]).astype(int)
        columns = np.ones((outlook.NOISE + len(noise) - 2, len(model)))
        columns[outlook.SCALE] = scale = fields["scale"][:, 0] * np.exp(noise[1])
        columns[outlook.MODEL], columns[outlook.NOISE :] = model, noise[2:]
        columns[outlook.WANDER], columns[outlook.SPREAD] = 0.0, scale**2 * STATIONARY[model]
        columns[outlook.COUNT] = (scale > 0) * np.count_nonzero(self.search.date_weight) / 2
        return columns.T[:, None, None]


SCORES = Form.of(1, 1, 2, 0)
"""That of the weather's patterns, which are watched as pixels are."""


def start_scores(setup: Setup, search: SavedSearch) -> np.ndarray:
    """The state of the weather's patterns."""
    state, patterns = SCORES.new(setup.patterns), search.patterns.T
    model, scale = (np.array(search.record[f"pattern_{key}"]) for key in ("model", "scale"))
    mean, weights = np.nanmean(patterns, axis=1), np.ones(patterns.shape)
    wander = Wander(setup.calendar.position, search.record["freedom"], model.astype(int), scale)
    last, spread = (x[:, -1] for x in wander.smooth(patterns - mean[:, None], weights))
    parts = {at.BASE: mean, at.UNIT: scale, at.MIXING: 1.0, at.MODEL: model}
    for part, values in (parts | {at.WANDER: last / scale, at.SPREAD: spread / scale**2}).items():
        state[:, SCORES.at[part]] = values
    counts = SCORES.part(state, at.COUNTS).T
    counts[at.SEEN] = counts[at.SETTLED] = np.isfinite(patterns).sum(axis=1)
    counts[at.USUAL] = 1.0
    return state
