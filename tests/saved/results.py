"""Call every results function. `python -m tests.saved.results OUT FIT...` does so for files."""

import pickle
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group


def every_result(idata, has_regressor=False):
    events = cg.find_breaks(idata)
    event = events.loc[events["size"].abs().idxmax()]
    parts = cg.components(idata)
    found = {
        "events": events.to_xarray(),
        "probability": cg.break_probability(idata),
        "components": parts,
        "change": cg.change_map(idata, event, recovered_by=parts["time"][-1]),
        "predict": cg.predict(idata),
        "forecast": cg.forecast(idata, 2, None, np.zeros(2) if has_regressor else None, paths=200),
        "diagnose": cg.diagnose(idata).hyperparameters.to_xarray(),
        "log_likelihood": get_group(cg.log_likelihood(idata.copy()), "log_likelihood")["y"],
    }
    if has_regressor:
        found["inclusion"] = cg.inclusion_probability(idata)
    return found


def every_figure(idata, time):
    plt.switch_backend("agg")
    figures = [cg.plot_breaks(idata), cg.plot_components(idata), cg.plot_series(idata)]
    figures.append(cg.plot_change_map(idata, time))
    plt.close("all")
    return figures


if __name__ == "__main__":
    results = [every_result(xr.open_datatree(path)) for path in sys.argv[2:]]
    Path(sys.argv[1]).write_bytes(pickle.dumps(results))
