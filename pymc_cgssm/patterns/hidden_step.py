"""A factor for a lasting change in an image that local weather hides from the EOFs.

Weather that is smooth in space can fill all the leading EOFs. But it does not last, and it has
little fine detail. So a step is looked for in the image's cosine waves, each freed of its memory.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.blocks import Batch
from pymc_cgssm.patterns.noise import offsets_and_scales
from pymc_cgssm.patterns.rank import Eofs

WAVES = 8
"""The most along each side."""
MARGIN = 8
"""The fewest dates on either side of a step."""
STANDS_OUT = 2.0
"""A step must have so many times the χ² of what chance gives, and of the next clearest step."""
PLAIN = 100.0
"""A step with this χ² in the EOFs needs no factor of its own."""


def cosines(index: Ints, scene: Axes) -> Floats:
    """The longest cosine waves (series, K) at these flat indices. A table has none."""
    if not scene.map:
        return np.empty((len(index), 0))
    place = np.unravel_index(index, scene.shape)
    down, across = (
        np.cos(np.pi * np.outer(at + 0.5, np.arange(min(WAVES, size // 3))) / size)
        for at, size in ((place[axis], scene.shape[axis]) for axis in scene.map)
    )
    return (down[:, :, None] * across[:, None]).reshape(len(index), down.shape[1] * across.shape[1])


def wave_scores(values: Floats, weights: Floats | None, waves: Floats) -> Floats:
    """Each wave's score (n, K) in values (n, p). One of little weight counts as partly missing."""
    offset, scale = offsets_and_scales(values, weights)
    centred = np.nan_to_num((values - offset) / scale)
    if weights is not None:
        centred *= (weights * np.count_nonzero(weights, 0) / weights.sum(axis=0)).clip(max=1)
    return centred @ waves


@dataclass(frozen=True, eq=False)
class WithStep:
    """The EOFs' design, with one more factor whose loadings are a mixture of waves."""

    eofs: Eofs
    scene: Axes
    mixture: Floats

    @classmethod
    def find(cls, eofs: Eofs, scores: Floats, scene: Axes) -> "WithStep | None":
        """None unless the waves' scores (n, K) hold a clear step that the EOFs do not."""
        is_seen = eofs.patterns.any(axis=1)
        factors = eofs.scores[is_seen] - eofs.scores[is_seen].mean(axis=0)
        weight = np.broadcast_to(eofs.date_weight, len(is_seen))[is_seen]
        if 2 * factors.shape[1] >= scores.shape[1] or not (
            found := clear_step(scores[is_seen], weight)
        ):
            return None
        date, mixture = found
        step = (np.arange(len(factors)) >= date) - 1 + date / len(factors)
        shown, other_date, _ = _clearest_step(factors, weight)
        left = np.linalg.lstsq(factors, step)[1].sum() / (step @ step)  # a huge one is clipped
        if (shown > PLAIN and abs(other_date - date) <= MARGIN) or left < 0.1:
            return None
        return cls(eofs, scene, mixture / np.linalg.norm(mixture))

    def design(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """As `Eofs.design`."""
        offset, loadings, scale = self.eofs.design(batch)
        more = scale * (cosines(batch.index, self.scene) @ self.mixture)
        return offset, np.column_stack([loadings, more]), scale


def clear_step(scores: Floats, weight: Floats) -> tuple[int, Floats] | None:
    """The date and the best filter of a step in the waves' scores (n, K), if one stands out."""
    (n, K), scores = scores.shape, scores - scores.mean(axis=0)
    if not K or n < 5 * MARGIN:
        return None
    evidence, date, mixture = _clearest_step(scores, weight)
    step = (np.arange(n) >= date) - (n - date) / n
    second = _clearest_step(scores - np.outer(step, step @ scores / (step @ step)), weight)[0]
    return (
        (date, mixture)
        if evidence > STANDS_OUT * max(second, special.chdtri(K, 0.05 / n))
        else None
    )


def _clearest_step(scores: Floats, weight: Floats) -> tuple[float, int, Floats]:
    """The χ² and the date of the likeliest step in centred scores (n, K), and its best filter."""
    n, rest, w = len(scores), scores, weight[1:, None]
    later = w.sum() - w.cumsum(axis=0)
    for _ in range(2):  # a step looks like memory, so that is measured again without it
        memory = (rest[1:] * rest[:-1]).sum(axis=0) / ((rest**2).sum(axis=0) + 1e-300)
        memory = memory.clip(0, 0.98)
        errors = scores[1:] - memory * scores[:-1]
        limit = 5 * np.median(np.abs(errors) * np.sqrt(w), axis=0) / np.sqrt(w)
        errors = errors.clip(-limit, limit)
        errors -= (w * errors).sum(axis=0) / w.sum()
        score = w * errors * memory + (1 - memory) * (w * errors)[::-1].cumsum(axis=0)[::-1]
        information = w + (1 - memory) ** 2 * later - (w + (1 - memory) * later) ** 2 / w.sum()
        score, information = score[MARGIN:-MARGIN], information[MARGIN:-MARGIN]
        variance = ((w * errors**2).sum(axis=0) - score**2 / information) / n + 1e-300
        evidence = (score**2 / information / variance).sum(axis=1)
        best = int(evidence.argmax())
        is_after = np.arange(n) > best + MARGIN
        rest = scores - np.outer(is_after - is_after.mean(), score[best] / information[best])
    return float(evidence[best]), best + MARGIN + 1, score[best] / variance[best]
