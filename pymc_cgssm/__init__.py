"""Find when, where and how much many time series changed, inside PyMC."""

from importlib.metadata import version

from pymc_cgssm import _backend  # noqa: F401  (first: PyMC needs the cache folders that it finds)
from pymc_cgssm.data.geotiff import open_geotiffs, to_geotiff
from pymc_cgssm.fit import build_model, fit
from pymc_cgssm.model.factor.components import (
    Cycle,
    Irregular,
    Regression,
    Seasonal,
    Trend,
    VarianceBreak,
)
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.factor.loadings import Loadings
from pymc_cgssm.model.factor.volatility import Volatility
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.model.statespace.choices import by_regime, by_time
from pymc_cgssm.model.statespace.regimes import Regimes
from pymc_cgssm.model.statespace.state_space import StateSpace
from pymc_cgssm.monitor.monitor import Monitor
from pymc_cgssm.patterns.bases import fourier_basis, wavelet_basis
from pymc_cgssm.patterns.eof import eof
from pymc_cgssm.plots.break_map import plot_break_map
from pymc_cgssm.plots.breaks import plot_breaks
from pymc_cgssm.plots.change import plot_change_map
from pymc_cgssm.plots.components import plot_components
from pymc_cgssm.plots.series import plot_series
from pymc_cgssm.results.break_map import break_map
from pymc_cgssm.results.breaks import break_probability, find_breaks
from pymc_cgssm.results.change import change_map
from pymc_cgssm.results.coefficients import coefficients
from pymc_cgssm.results.components import components, inclusion_probability
from pymc_cgssm.results.diagnose import diagnose
from pymc_cgssm.results.errors import prediction_errors
from pymc_cgssm.results.forecast import forecast
from pymc_cgssm.results.hyperparameters import hyperparameters
from pymc_cgssm.results.likelihood import log_likelihood
from pymc_cgssm.results.patches import patches
from pymc_cgssm.results.predict import predict
from pymc_cgssm.results.regimes import regime_probability
from pymc_cgssm.results.segments import segments
from pymc_cgssm.sampling.steps import switching as _switching  # noqa: F401  (offers its step)
from pymc_cgssm.sampling.steps.assign import steps
from pymc_cgssm.sampling.steps.coefficients import Coefficients
from pymc_cgssm.sampling.steps.counts import CountStep, DispersionNUTS
from pymc_cgssm.sampling.steps.hyperparameters import (
    NUTS,
    AdaptiveMetropolis,
    InterleavedMetropolis,
)
from pymc_cgssm.sampling.steps.loadings import LoadingsStep
from pymc_cgssm.sampling.steps.noise import Noise
from pymc_cgssm.sampling.steps.own import OwnDynamics, OwnNUTS
from pymc_cgssm.sampling.steps.regimes import FFBS, GCK
from pymc_cgssm.sampling.steps.volatility import VolatilityStep
from pymc_cgssm.tiles.tiles import fit_tiles

__version__ = version("pymc-cgssm")

__all__ = [
    "FFBS",
    "GCK",
    "NUTS",
    "AdaptiveMetropolis",
    "Coefficients",
    "CountStep",
    "Cycle",
    "DispersionNUTS",
    "DynamicFactor",
    "InterleavedMetropolis",
    "Irregular",
    "Loadings",
    "LoadingsStep",
    "Monitor",
    "Noise",
    "OwnDynamics",
    "OwnNUTS",
    "Regimes",
    "Regression",
    "RootInverseGamma",
    "Seasonal",
    "SpikeSlab",
    "StateSpace",
    "Trend",
    "VarianceBreak",
    "Volatility",
    "VolatilityStep",
    "break_map",
    "break_probability",
    "build_model",
    "by_regime",
    "by_time",
    "change_map",
    "coefficients",
    "components",
    "diagnose",
    "eof",
    "find_breaks",
    "fit",
    "fit_tiles",
    "forecast",
    "fourier_basis",
    "hyperparameters",
    "inclusion_probability",
    "log_likelihood",
    "open_geotiffs",
    "patches",
    "plot_break_map",
    "plot_breaks",
    "plot_change_map",
    "plot_components",
    "plot_series",
    "predict",
    "prediction_errors",
    "regime_probability",
    "segments",
    "steps",
    "to_geotiff",
    "wavelet_basis",
]
