"""What all pixels share on a new date: the weather, the clouds and the noise.

These are estimated from a sample of the pixels, before any of them takes the date in.
"""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.monitor import state as at
from pymc_cgssm.kernels.monitor.state import Date, Form, Laws
from pymc_cgssm.kernels.monitor.update import EVIDENCE, ONSET, PIXEL, prediction_errors
from pymc_cgssm.monitor.blocks import advance
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.monitor.start import SCORES
from pymc_cgssm.search.clouds import FAR, PSEUDOCOUNT, Clouds
from pymc_cgssm.search.outlook import swing_of
from pymc_cgssm.search.sizes import SizeClasses

TURNS, TAILS = 5, 4.0
SWING_MEMORY = 25
"""The dates over which the estimate of the slow swings follows the scene."""
SUSPECT, SURE = 2.0, 10.0
"""The least evidence at which a step in the weather is heeded, and at which it is put back."""
MOST_CLOUDS, MOST_NOISE = 0.5, 4.0
"""The highest rate of clouds on a date, and the highest variance over the usual one. A change that
most pixels share looks like either at first."""


class SharedStep(NamedTuple):
    """A change that most pixels share shows as a step in the weather, and is hidden by it."""

    onset: float
    scores: Floats
    """(k,): their mean since then."""
    is_sure: bool

    def shown(self, state: np.ndarray, form: Form) -> np.ndarray:
        """The state with a sure step put back into the residuals of the open dates."""
        if self.is_sure:
            window = form.part(state := state.copy(), at.WINDOW)
            is_later = window[..., at.POSITION, None] >= self.onset
            window[..., -form.B :] += is_later * self._in_bands(state, form)[:, None]
        return state

    def without_shadows(self, suspicions: Floats, state: np.ndarray, form: Form) -> Floats:
        """Until the step is sure, the pixels that lack it seem to have moved the other way."""
        state, sizes = state[suspicions[:, PIXEL].astype(int)], suspicions[:, -form.R :]
        own = sizes + np.einsum(
            "jcb,jb->jc", form.part(state, at.MIXING), self._in_bands(state, form)
        )
        return suspicions[self.is_sure | (2 * (own**2).sum(axis=1) > (sizes**2).sum(axis=1))]

    def _in_bands(self, state: np.ndarray, form: Form) -> Floats:
        return form.part(state, at.COEFFICIENTS)[..., -len(self.scores) :] @ self.scores


class Scene(NamedTuple):
    """What the next date needs of the earlier ones."""

    scores: np.ndarray
    """The state of the weather's patterns."""
    errors: Floats
    """(sample, R): each pixel's last standardised errors."""
    clouds: Clouds
    swing: float

    def on(
        self, x: Floats, sample: np.ndarray, data: tuple[Floats, Floats], setup: Setup, laws: Laws
    ) -> tuple["Scene", Date, SharedStep | None]:
        """A date with the design x (q,), on which a sample of this state has these data."""
        form, k, clouds = setup.form, setup.patterns, self.clouds
        own = (
            x.copy(),
            _gain(self.scores, setup),
            x[2 : 2 + form.H].copy(),
            setup.record["date_weight"],
            self.swing,
        )
        date = Date(float(x[1]), *own, clouds.rate, clouds.rate, *clouds.laws())
        errors, variances = prediction_errors(sample, *data, form, laws, date)
        scores, step = self.scores, None
        if k:
            loadings = form.part(sample, at.MIXING) @ form.part(sample, at.COEFFICIENTS)[..., -k:]
            scores, date.x[-k:], step = _weather(
                scores, errors, variances, loadings, date, setup, laws
            )
            errors -= loadings @ date.x[-k:]
            date.x[-k:] -= step.scores if step and step.is_sure else 0.0
        errors /= np.sqrt(variances)
        is_seen = np.isfinite(errors).any(axis=1)
        clouds = clouds.plus(Clouds.of(self.errors, errors))
        rate, noise = _clouds_and_noise(errors[is_seen], clouds.rate)
        date = Date(*date[:4], date.weight / noise, date.swing, rate, clouds.rate, *clouds.laws())
        errors = np.where(is_seen[:, None], errors, self.errors)
        return Scene(scores, errors, clouds, _swing(self.swing, sample, form)), date, step


def _gain(scores: np.ndarray, setup: Setup) -> Floats:
    """As in a `Date`. The mean square of each pattern takes in its open dates."""
    gain, window = setup.gain.copy(), SCORES.part(scores, at.WINDOW)[..., -1]
    seen, filled = SCORES.part(scores, at.COUNTS)[:, [at.SEEN, at.FILLED]].T
    recent = np.where(np.arange(SCORES.W) < filled[:, None], window, 0.0)
    squares = ((recent * SCORES.part(scores, at.UNIT)) ** 2).sum(axis=1)
    weather = gain[len(gain) - len(scores) :]
    weather[:] = seen / ((seen - filled) / weather + squares)
    return gain


def _weather(
    state: np.ndarray,
    errors: Floats,
    variances: Floats,
    loadings: Floats,
    date: Date,
    setup: Setup,
    laws: Laws,
) -> tuple[np.ndarray, Floats, SharedStep | None]:
    """The patterns' new state, their scores, and any step that they seem to have taken."""
    k, sizes, clouds = len(state), SizeClasses.of(np.ones(1)), Clouds(0.0, np.zeros((2, 2)))
    laws = Laws(*laws[:3], TAILS, np.ones((1, 1)), *sizes)
    date = Date(
        date.position,
        date.x[:2].copy(),
        np.zeros(2),
        np.zeros(0),
        1.0,
        _line_error(state),
        clouds.rate,
        clouds.rate,
        *clouds.laws(),
    )
    unit, ones = (
        SCORES.part(state, at.UNIT)[:, 0] / SCORES.part(state, at.MIXING)[:, 0, 0],
        np.ones((k, 1)),
    )
    below, spread = prediction_errors(state, 0 * ones, ones, SCORES, laws, date)
    expected, sd = -below[:, 0] * unit, np.sqrt(spread[:, 0]) * unit
    is_seen = np.isfinite(errors)
    L, e, precision = loadings[is_seen].astype(float), errors[is_seen], 1 / variances[is_seen]
    scores, weights = expected, precision
    for _ in range(TURNS):
        covariance = np.linalg.inv((L.T * weights) @ L + np.diag(sd**-2.0))
        scores = expected + covariance @ (L.T * weights) @ (e - L @ expected)
        squares = precision * (e - L @ scores) ** 2
        typical = max(2 * float(np.median(squares)), 1.0) if len(e) else 1.0
        weights = precision * (TAILS + 1) / (TAILS + squares / typical)
    is_told = covariance.diagonal() < 0.5 * sd**2
    state, steps = advance(
        state, scores[:, None].copy(), 1.0 * is_told[:, None], SCORES, laws, date
    )
    if not len(steps) or steps[:, EVIDENCE].max() < SUSPECT:
        return state, scores, None
    evidence, onset = steps[steps[:, EVIDENCE].argmax(), [EVIDENCE, ONSET]].tolist()
    window = SCORES.part(state, at.WINDOW)
    is_later, residual = window[..., at.POSITION] >= onset, window[..., -1]
    mean = (is_later * residual).sum(axis=1) / is_later.sum(axis=1).clip(min=1)
    is_sure = evidence > max(setup.least_evidence, SURE) + np.log(k)
    residual -= is_sure * is_later * mean[:, None]
    step = SharedStep(onset, mean * SCORES.part(state, at.UNIT)[:, 0], is_sure)
    return state, scores, step


def _line_error(scores: np.ndarray) -> float:
    """The variance of a line through the patterns' settled dates, in the middle of their open ones.

    Each pixel's line has taken up the weather's chance trend, so all of them err together.
    """
    seen, filled = SCORES.part(scores, at.COUNTS)[:, [at.SEEN, at.FILLED]].T
    settled = (seen - filled).clip(min=1)
    return float(((1 + 3 * (1 + filled / settled) ** 2) / settled).max())


def _swing(old: float, sample: np.ndarray, form: Form) -> float:
    """It follows the sample's windows slowly, since a change in many pixels looks like a swing."""
    residual, mixing = form.part(sample, at.WINDOW)[..., -form.B :], form.part(sample, at.MIXING)
    is_open = np.arange(form.W) < form.part(sample, at.COUNTS)[:, at.FILLED, None, None]
    windows = np.where(is_open, mixing @ np.nan_to_num(residual).swapaxes(1, 2), np.nan)
    new = swing_of(windows, form.part(sample, at.MODEL).astype(int))
    return old if new is None else old + min(new - old, old + 0.1) / SWING_MEMORY


def _clouds_and_noise(errors: Floats, usual: float) -> tuple[float, float]:
    """A date's rate of clouds and its variance, from standardised errors (pixel, R)."""
    first = errors[np.isfinite(errors[:, 0]), 0]
    spread = (1.48 * np.median(np.abs(first - np.median(first)))) ** 2 if len(first) else 1.0
    # Student errors spread a little more than their scale, and a few may by chance.
    noise = float(np.clip(spread / (1.3 + 5 / np.sqrt(len(first) + 1)), 1.0, MOST_NOISE))
    sizes = np.linalg.norm(np.nan_to_num(errors), axis=1)
    wild = int((sizes > (FAR + errors.shape[1] - 1) * np.sqrt(noise)).sum())
    rate = (max(wild - 1, 0) + PSEUDOCOUNT * usual) / (len(errors) + PSEUDOCOUNT)
    return float(np.clip(rate, min(usual, MOST_CLOUDS), MOST_CLOUDS)), noise
