"""Find when, where and how much many time series changed, inside PyMC."""

from importlib.metadata import version

from pymc_cgssm.data.bases import fourier_basis, wavelet_basis
from pymc_cgssm.data.eof import eof
from pymc_cgssm.fit import build_model, fit
from pymc_cgssm.model.components import Cycle, Irregular, Regression, Seasonal, Trend
from pymc_cgssm.model.dynamic_factor import DynamicFactor
from pymc_cgssm.model.loadings import Loadings
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.results.breaks import break_probability, find_breaks
from pymc_cgssm.results.diagnose import diagnose
from pymc_cgssm.steps.assign import steps
from pymc_cgssm.steps.coefficients import Coefficients
from pymc_cgssm.steps.hyperparameters import NUTS, AdaptiveMetropolis
from pymc_cgssm.steps.loadings import LoadingsStep
from pymc_cgssm.steps.noise import Noise
from pymc_cgssm.steps.regimes import FFBS, GCK

__version__ = version("pymc-cgssm")

__all__ = [
    "FFBS",
    "GCK",
    "NUTS",
    "AdaptiveMetropolis",
    "Coefficients",
    "Cycle",
    "DynamicFactor",
    "Irregular",
    "Loadings",
    "LoadingsStep",
    "Noise",
    "Regression",
    "RootInverseGamma",
    "Seasonal",
    "SpikeSlab",
    "Trend",
    "break_probability",
    "build_model",
    "diagnose",
    "eof",
    "find_breaks",
    "fit",
    "fourier_basis",
    "steps",
    "wavelet_basis",
]
