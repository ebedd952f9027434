"""What these examples share: their data, and sampling a model and reporting on it."""

import argparse
import ast
import re
import time
from importlib.resources import files
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import statsmodels.api as sm
import xarray as xr

import pymc_cgssm as cg


def statsmodels_series(name: str) -> np.ndarray:
    """One of the series that statsmodels keeps, as a list, in the tests of its switching models."""
    folder = files("statsmodels") / "tsa" / "regime_switching" / "tests"
    kinds = ("regression", "autoregression")
    source = "".join((folder / f"test_markov_{kind}.py").read_text("utf-8") for kind in kinds)
    (values,) = re.findall(rf"^{name} = (\[.*?\])", source, re.DOTALL | re.MULTILINE)
    return np.array(ast.literal_eval(values))


def us_macrodata() -> pd.DataFrame:
    """Quarterly, from 1959 to 2009."""
    table = sm.datasets.macrodata.load_pandas().data
    return table.set_axis(pd.date_range("1959", periods=len(table), freq="QS"))


def run(model: pm.Model, draws: int, states: list[str] | None = None) -> Any:
    """Sample two chains, print a summary, and draw the series or some states if asked to."""
    parser = argparse.ArgumentParser()
    parser.add_argument("figure", nargs="?", help="where to save the figure")
    figure, start = parser.parse_args().figure, time.process_time()
    settings = {"chains": 2, "cores": 1, "random_seed": 0, "compute_convergence_checks": False}
    idata = pm.sample(draws, tune=500, model=model, **settings)
    print(f"Sampling took {time.process_time() - start:.0f} s of one core.")
    print(az.summary(cg.hyperparameters(idata), round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]])
    if figure:
        drawn = cg.plot_components(idata, states) if states else cg.plot_series(idata)
        drawn.savefig(figure, dpi=120)
    return idata


def spells(probability: xr.DataArray) -> str:
    """The runs of quarters in which a probability is above a half."""
    quarters = probability["time"].to_index().to_period("Q")
    edges = np.flatnonzero(np.diff(np.r_[False, probability > 0.5, False])).reshape(-1, 2)
    return ", ".join(f"{quarters[first]}-{quarters[end - 1]}" for first, end in edges)
