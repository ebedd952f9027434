"""The results of a lazy fit: lazy themselves, equal to those in memory, and fit to be saved."""

import arviz as az
import cloudpickle
import dask
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from xarray.testing import assert_allclose, assert_identical

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.saved import scene
from pymc_cgssm.saved.fitted import Fitted
from tests.scenes import BRIEF, SMALL_BLOCKS, Reads, stepped

Y, DATE = stepped()
Y = Y.assign_coords(
    spatial_ref=((), 0, {"crs_wkt": "a projection"}), latitude=(Y["y"] + 0.1 * Y["x"]).variable
)
W = Y.copy(data=np.random.default_rng(0).uniform(0.3, 1, Y.shape))
LAZY = Y.chunk(time=20, y=(3, 10, 7), x=9)
GIVEN = BRIEF | {"weights": W, "factors": 3, "random_seed": 0, "progressbar": False, "own": False}
LATER = Y["time"].values[-1]


def lazy_fit(data=LAZY, **given):
    with dask.config.set(SMALL_BLOCKS):
        return cg.fit(data, **GIVEN | given)


@pytest.fixture(scope="module")
def fit():
    return lazy_fit()


@pytest.fixture(scope="module")
def twin(fit):
    """The fit in memory, given the very same draws."""
    whole = cg.fit(Y, noise="fixed", **GIVEN | {"draws": 2, "tune": 0})
    set_group(whole, "posterior", get_group(fit, "posterior"))
    return whole


def assert_same(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert ours.attrs == theirs.attrs
    for key in theirs:
        assert (ours[key].attrs, ours[key].encoding) == (theirs[key].attrs, theirs[key].encoding)


def test_the_step_is_found_and_the_fit_says_that_the_noise_is_held(fit, twin):
    ours, theirs = cg.find_breaks(fit), cg.find_breaks(twin)
    assert (ours["time"] == DATE).any()
    assert ours["time"].equals(theirs["time"])
    assert ours["size"].values == pytest.approx(theirs["size"].values)
    assert "noise is held at its estimate" in get_group(fit, "posterior").attrs["cgssm_choices"]


def test_the_cubes_that_sign_an_event_are_those_of_the_pixels(fit, twin):
    for change in np.random.default_rng(0).normal(size=(10, 3)):
        cube = ((Fitted(twin).loadings[0] @ change) ** 3).mean()
        assert Fitted(fit).mean_cube(change) == pytest.approx(cube)


@pytest.mark.parametrize(
    ("function", "given"),
    [
        (cg.change_map, {"time": DATE, "recovered_by": LATER}),
        (cg.change_map, {"time": DATE, "loading_error": False}),
        (cg.predict, {}),
        (cg.predict, {"noise": False, "interval": 0.5}),
    ],
)
def test_maps_are_lazy_and_those_in_memory(fit, twin, function, given, monkeypatch):
    monkeypatch.setattr(scene, "CHUNK_VALUES", 2000)
    ours = function(fit, **given)
    assert all(x.data.npartitions > 1 for x in ours.values())
    assert_same(ours.compute(), function(twin, **given))


def test_chosen_pixels_and_forecasts(fit, twin):
    chosen = [40, {"y": 500.0, "x": 750.0}]
    assert_same(cg.predict(fit, chosen), cg.predict(twin, chosen))
    assert_same(cg.forecast(fit, 2, chosen), cg.forecast(twin, 2, chosen))
    assert_allclose(cg.forecast(fit, 2), cg.forecast(twin, 2), rtol=1e-6)
    for pixel, reason in enumerate(["has no data", "is constant"]):
        with pytest.raises(ValueError, match=reason):
            cg.predict(fit, pixel)


def test_the_figures_draw_no_scores_as_data(fit):
    cg.plot_components(fit), cg.plot_change_map(fit, DATE)
    labels = [line.get_label() for line in cg.plot_series(fit, 40).axes[0].lines]
    assert "trend" in labels
    assert "data" not in labels
    with pytest.raises(ValueError, match="needs the data"):
        cg.log_likelihood(fit)


def test_a_fit_saved_as_netcdf_reopens_and_maps(fit, tmp_path):
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    reopened = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert_identical(cg.change_map(reopened, DATE).compute(), cg.change_map(fit, DATE).compute())


def test_a_stored_fit_reopens_and_writes_its_maps_without_the_data(fit, tmp_path):
    reads, store = Reads(tmp_path), tmp_path / "fit.zarr"
    with pytest.raises(ValueError, match="unknown priors"):  # it leaves an unfinished store
        lazy_fit(store=store, priors={"dampening": 0.5})
    stored = lazy_fit(reads.watch(LAZY), store=store)
    assert get_group(stored, "scene")["loadings"].chunks is not None
    fits = stored, xr.open_datatree(store), xr.open_datatree(store, chunks={})
    for number, other in enumerate(fits):
        for name, make in {"map": lambda x: cg.change_map(x, DATE), "fitted": cg.predict}.items():
            make(other).to_zarr(path := tmp_path / f"{name}{number}.zarr", zarr_format=2)
            assert_allclose(xr.open_zarr(path, decode_coords="all").load(), make(fit).compute())
    assert reads.passes == 4  # the count, the sample, the scores and the noise
    for taken in (store, tmp_path):
        with pytest.raises(FileExistsError, match="holds something already"):
            lazy_fit(store=taken)
    with pytest.raises(ValueError, match="`store` is for data that Dask holds"):
        cg.fit(Y, store=tmp_path / "other.zarr")


def test_the_model_is_plain_pymc(capsys):
    model = cg.build_model(LAZY, factors=3)
    assert "Factors: noise" in capsys.readouterr().out
    idata = pm.sample(model=model, progressbar=False, random_seed=0, **BRIEF)
    assert (cg.find_breaks(idata)["time"] == DATE).any()
    with pytest.raises(ValueError, match="lacks the group 'scene'"):
        cg.change_map(idata, DATE)

    # Given the factors, the scores' errors have the information of the data.
    scores = model["y_scores"]
    x = inputs_of(scores)
    errors = pm.draw(scores - x.factors.path(), 20, random_seed=0, mode=INTERPRETED)
    squares = np.einsum("sti,tij,stj->st", errors, x.information.data, errors)
    squares = squares[:, x.information.data.any(axis=(1, 2))]
    assert squares.mean() == pytest.approx(3, abs=4 * np.sqrt(6 / squares.size))


def test_a_summary_gets_the_flat_index_and_travels_once(fit, twin, monkeypatch):
    monkeypatch.setattr(scene, "CHUNK_VALUES", 500)
    table = np.random.default_rng(0).normal(size=100_000)

    def summarise(equation):
        return {"x": table[equation.fields["index"]]}

    ours, theirs = (Fitted(x).series for x in (fit, twin))
    expected = np.where(Y.std("time") > 1e-9, table[: Y[0].size].reshape(Y[0].shape), np.nan)
    for reader in (ours, theirs):
        np.testing.assert_array_equal(
            reader.map(summarise, {"x": np.nan}, fields=["index"])["x"], expected
        )
        chosen = reader.map(summarise, {"x": np.nan}, fields=["index"], series=[77, 40])
        np.testing.assert_array_equal(chosen["x"], table[[77, 40]])
    (lazy,) = dask.optimize(ours.map(summarise, {"x": np.nan}, fields=["index"])["x"].data)
    sizes = [len(cloudpickle.dumps(task)) for task in dict(lazy.dask).values()]
    assert lazy.npartitions > 4
    assert sum(size > table.nbytes for size in sizes) == 1
