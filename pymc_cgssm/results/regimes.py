"""The regimes of a fitted `StateSpace`."""

from typing import Any

import xarray as xr

from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.results.fitted import read_record


def regime_probability(idata: Any, name: str | None = None) -> xr.DataArray:
    """The posterior probability (time, regime) of each regime at each date.

    Parameters
    ----------
    idata : the result of `pm.sample`, also after it was saved and reopened.
    name : which `StateSpace`, if the model has several.
    """
    record, posterior = read_record(idata, "StateSpace", name), get_group(idata, "posterior")
    if record["regime"] is None:
        raise ValueError(f"{record['name']} was built without regimes")
    if posterior is None or record["regime"] not in posterior:
        raise ValueError(
            f"the fit lacks {record['regime']}; sample again without leaving it out of var_names"
        )
    labels = list(range(record["regime_count"]))
    draws = posterior[record["regime"]].rename(None)
    shares = [(draws == k).mean(("chain", "draw")) for k in labels]
    probability = xr.concat(shares, "regime").assign_coords(regime=labels)
    return probability.transpose(..., "regime").rename("probability")
