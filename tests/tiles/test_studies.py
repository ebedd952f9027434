"""Long runs: real scenes on both paths, and a patch that only tiles can see. Use -s for figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._backend.tape import TAPE
from pymc_cgssm._format import LASTING
from pymc_cgssm.data.simulate import simulate_scene
from pymc_cgssm.sampling.convergence import convergence
from pymc_cgssm.saved.fitted import Fitted

pytestmark = pytest.mark.study
FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def probability_and_error(idata):
    """Of a lasting break on each date, with its Monte Carlo standard error."""
    fit = Fitted(idata)
    draws = fit.happened(*LASTING).any(axis=2).T.reshape(-1, fit.chains, fit.draws).astype(float)
    probability, count = draws.mean(axis=(1, 2)), fit.chains * fit.draws
    effective = np.nan_to_num(convergence(draws)["ess_bulk"], nan=count).clip(max=count)
    # As by Agresti and Coull, so that a probability of 0 or 1 has an error too.
    shrunk = (probability * effective + 2) / (effective + 4)
    return probability, np.sqrt(shrunk * (1 - shrunk) / (effective + 4))


@pytest.mark.parametrize(("file", "name"), [("marismas.nc", "ndmi"), ("mohinora.nc", "ndvi")])
def test_real_scenes_give_the_events_of_the_fit_in_memory(file, name):
    if not (FOLDER / file).exists():
        pytest.skip(f"{file} is not here")
    whole = xr.load_dataset(FOLDER / file)[name]
    lazy = whole.chunk(dict(zip(whole.dims, (100, 16, 20), strict=True)))
    models = cg.build_model(whole, noise="fixed"), cg.build_model(lazy)
    logps = [model.compile_logp(mode=TAPE)(models[0].initial_point(0)) for model in models]
    assert logps[0] == pytest.approx(logps[1], abs=1e-3)

    given = {"chains": 2, "draws": 600, "tune": 400, "quiet": True, "own": False}
    fits = (
        cg.fit(whole, noise="fixed", random_seed=1, **given),
        cg.fit(lazy, random_seed=2, **given),
    )
    (p, error), (q, other_error) = map(probability_and_error, fits)
    z = np.abs(p - q) / np.hypot(error, other_error)
    tables = [cg.find_breaks(idata) for idata in fits]
    print(f"\n{file}: logp differs by {abs(logps[0] - logps[1]):.1e}.")
    print(f"Probabilities differ by at most {np.abs(p - q).max():.3f}, or {z.max():.1f} errors.")
    print(pd.concat(tables, keys=["in memory", "lazy"]).to_string())
    assert z.max() < 4
    for ours, theirs in (fits, fits[::-1]):
        others = cg.find_breaks(theirs, 0.5)
        for event in cg.find_breaks(ours, 0.75).itertuples():
            assert (
                (others["earliest"] <= event.latest) & (event.earliest <= others["latest"])
            ).any()


def test_tiles_find_a_patch_that_the_scenes_factors_hide():
    # An EOF rises from the noise if its sum of squares exceeds √(pixels × dates) noise variances:
    # 1,840 in the scene, and 460 in a tile. This patch has 1,415.
    scene = simulate_scene((192, 192), 92, change="none")
    ndvi, date, patch = scene["ndvi"], scene["time"].values[55], np.s_[60:64, 110:114]
    ndvi[55:, *patch] -= 2 * scene.attrs["noise"]
    lazy, given = ndvi.chunk(y=96, x=96), {"draws": 200, "tune": 150, "chains": 1, "quiet": True}
    missed = cg.find_breaks(cg.fit(lazy, own=False, random_seed=0, **given), 0.1)
    tiled = cg.fit_tiles(lazy, 48, progressbar=False, **given)
    dated = (tiled.maps["date"] == date).values
    print(f"\nWhole scene:\n{missed.to_string()}\nTiles:\n{tiled.events.to_string()}")
    print(
        f"Dated: {dated[patch].sum()} of 16 pixels, and {dated.sum() - dated[patch].sum()} others."
    )
    assert not ((missed["earliest"] <= date) & (date <= missed["latest"])).any()
    assert list(tiled.events.loc[tiled.events["time"] == date, "tile"]) == [6]
    assert dated[patch].all() and (tiled.events.query("tile == 6")["size"] < 0).all()
    assert tiled.maps["size"][patch].mean() == pytest.approx(-2 * scene.attrs["noise"], rel=0.15)
