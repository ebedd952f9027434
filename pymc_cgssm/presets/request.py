"""The arguments of `fit` and `build_model` that are about the model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Data, Panel
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.patterns.rank import Factors
from pymc_cgssm.patterns.season import Period
from pymc_cgssm.presets.options import Options, Prior
from pymc_cgssm.presets.search import PRIORS

PRESETS = ["default", "paper"]


class Request(NamedTuple):
    """As in `fit`."""

    factors: Factors
    period: Period
    basis: str | ArrayLike
    regressors: Data | None
    priors: Mapping[str, Prior] | None
    preset: str
    lags: int | Sequence[int]
    noise: str
    own: bool
    shared: bool = True
    family: str | None = None

    def check(self) -> None:
        """Raise for what is wrong whatever the data."""
        if self.preset not in PRESETS:
            raise ValueError(f"`preset` must be one of {PRESETS}, not {self.preset!r}")
        if self.family is not None and self.preset != "default":
            raise ValueError(f"preset={self.preset!r} is for Gaussian data, and takes no `family`")
        if self.noise not in ("auto", "sampled", "fixed"):
            raise ValueError(f'`noise` must be "auto", "sampled" or "fixed", not {self.noise!r}')
        if not isinstance(self.own, bool | np.bool_):
            raise ValueError(
                f"`own` must be True or False, not {self.own!r}. For own dynamics of your "
                "choice, write the model with DynamicFactor(own=...)"
            )
        if self.regressors is None and self.lags != 0:
            raise ValueError("`lags` applies to `regressors`, and there are none")
        if not isinstance(self.shared, bool | np.bool_):
            raise ValueError(f"`shared` must be True or False, not {self.shared!r}")
        if not self.shared:
            self._check_unshared()

    def _check_unshared(self) -> None:
        unused = {
            "own=False": not self.own,
            f"preset={self.preset!r}": self.preset != "default",
            "`factors`": self.factors != "auto",
            "`basis`": not isinstance(self.basis, str) or self.basis != "eof",
            'noise="sampled"': self.noise == "sampled",
        } | {f"priors[{name!r}]": name not in PRIORS for name in self.priors or {}}
        for choice in (choice for choice, is_made in unused.items() if is_made):
            raise ValueError(
                f"{choice} is for the sampler, which shared=False leaves out. The search takes "
                f"`period`, `regressors`, `weights` and the priors {list(PRIORS)}"
            )

    def options(self, blocks: Blocks) -> Options:
        """The rest, for these data."""
        regressors = None
        if self.regressors is not None:
            regressors = align_regressors(self.regressors, blocks.calendar, self.lags)
        if isinstance(blocks, Panel):
            return Options(self.period, regressors, self.noise != "fixed", blocks.family)
        return Options(self.period, regressors, False, self.family)

    def check_lazy(self) -> None:
        """Raise for what cannot be done with data that Dask holds."""
        refused = {
            f"preset={self.preset!r}": self.preset != "default",
            'a `basis` other than "eof"': not isinstance(self.basis, str) or self.basis != "eof",
            'noise="sampled"': self.noise == "sampled",
            "a prior on the noise": "noise" in (self.priors or {}),
        }
        for choice in (choice for choice, is_made in refused.items() if is_made):
            raise ValueError(
                f"{choice} needs the data in memory, and Dask holds these. Leave it out, call "
                "`.load()` on the data first, or use fit_tiles"
            )
