"""Fits whose draws are given, not sampled, so that a result has an exact value to meet."""

import numpy as np
import xarray as xr

from tests.models import model_of


def fit_of(model, chains=1, **draws):
    """What `pm.sample` would return if these were its draws, each (chains * draws, ...)."""

    def group(values, leading=()):
        variables = {}
        for name, value in values.items():
            own = [f"{name}_dim_{axis}" for axis in range(value.ndim - len(leading))]
            variables[name] = ((*leading, *model.named_vars_to_dims.get(name, own)), value)
        found = xr.Dataset(variables)
        labels = {
            dim: np.array(model.coords[dim]) if dim in model.coords else np.arange(size)
            for dim, size in found.sizes.items()
        }
        return found.assign_coords(labels)

    shaped = {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in draws.items()}
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    observed = {
        k: x.get_value() if hasattr(x, "get_value") else x.data for k, x in observed.items()
    }
    groups = {
        "posterior": group(shaped, ("chain", "draw")),
        "constant_data": group({x.name: x.get_value() for x in model.data_vars}),
        "observed_data": group(observed),
    }
    return xr.DataTree.from_dict(groups)


def exact_draws(mean, covariance, count, rng):
    """Normal draws whose sample mean and covariance are exactly these."""
    z = rng.normal(size=(count, len(mean)))
    z = np.linalg.qr(z - z.mean(axis=0))[0] * np.sqrt(count)
    values, vectors = np.linalg.eigh(covariance)
    return mean + z @ (vectors * np.sqrt(values.clip(min=0))).T


def dense_fit(dense, y, regime, count, rng, **changes):
    """A fit of the oracle's model, with states from the dense posterior given the regimes."""
    states = exact_draws(*dense.posterior(np.asarray(y), regime), count, rng)
    return fit_of(
        model_of(dense, y, **changes),
        y_regime=np.tile(regime, (count, 1, 1)),
        y_state=states.reshape(count, *regime.shape, 5),
    )


def level_states(jumps):
    """The regimes and states of a bare Trend, from the jumps (draws, n, k) of its level."""
    state = np.stack([jumps.cumsum(axis=1), np.zeros_like(jumps)], axis=-1)
    return {"y_regime": (jumps != 0).astype(int), "y_state": state}
