"""Many blocks give what one in memory gives, however the data are stored."""

import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from pymc_cgssm._backend.tape import TAPE
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.data.plausibility import DataWarning
from tests.presets.steps import notes_of, reduced
from tests.scenes import SMALL_BLOCKS, Reads, stepped

Y = stepped()[0]
W = Y.copy(data=np.random.default_rng(0).choice([0.0, 0.3, 1.0], Y.shape, p=[0.1, 0.3, 0.6]))
PACKED = (Y * 1e4).fillna(-3000).astype("int16").assign_attrs(scale_factor=1e-4, _FillValue=-3000)
MUDDLED = Y.isel(time=np.r_[np.random.default_rng(0).permutation(50), 7])
FEW = Y.where((Y["x"] < 900) & (Y["y"] < 1900))
PER_DATE, PER_PIXEL = np.linspace(0.2, 1, 50), W.isel(time=0, drop=True)
CHUNKS = {"time": 20, "y": 7, "x": 9}
BARE = np.ma.masked_invalid(Y.transpose("y", "x", "time").values)

# name: data and weights in memory, the same as given lazily, and time_dim
CASES = {
    "complete": (stepped(missing=0)[0].dropna("time", how="all"), None, CHUNKS, None),
    "one chunk": (Y, None, -1, None),
    "uneven chunks": (Y, None, {"time": (1, 30, 19), "y": (3, 12, 5), "x": (1, 17)}, None),
    "one date per chunk": (Y, None, {"time": 1}, None),
    "time last": (Y.transpose("y", "x", "time"), None, CHUNKS, None),
    "packed": (PACKED, None, CHUNKS, None),
    "unsorted and repeated dates": (MUDDLED, None, CHUNKS, None),
    "a table": (Y.stack(series=("y", "x")), None, {"series": 100}, None),
    "fewer series than dates": (FEW, W, CHUNKS, CHUNKS),
    "fewer pixels than dates": (Y[:, :5, :6], None, {"y": 2}, None),
    "lazy weights, chunked otherwise": (Y, W, CHUNKS, {"time": 1}),
    "weights in memory": (Y, W, CHUNKS, None),
    "a weight per date": (Y, PER_DATE, CHUNKS, None),
    "a lazy weight per pixel": (Y, PER_PIXEL, {"time": 1}, {"y": 4}),
    "a lazy weight per date": (Y, W[:, 5, 5].drop_vars(["x", "y"]), CHUNKS, {"time": 9}),
}


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set(SMALL_BLOCKS):
        yield


def reduce_scene(source, factors, keep=False):
    with DaskBlocks(source, False, keep=keep) as blocks:
        reduction = reduced(blocks, factors)
        return reduction, blocks.notes_on(reduction.counts)


def assert_same_reduction(source, panel):
    (lazy, notes), wanted = reduce_scene(source, 3, True), reduced(panel, 3)
    found = {
        key: x.values.reshape(-1, source.layout.size).T[panel.layout.kept].squeeze()
        for key, x in lazy.fields.items()
    }
    signs = np.sign((found["loadings"] * wanted.loadings).sum(axis=0))
    for ours, theirs in zip(
        [found["offset"], found["noise"], found["loadings"] * signs],
        [wanted.offset, wanted.noise, wanted.loadings],
        strict=True,
    ):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
    reduction = lazy.mixed(np.diag(signs))
    assert_allclose(reduction.evidence.A, wanted.evidence.A, rtol=1e-7, atol=1e-7)
    assert_allclose(reduction.scores(), wanted.scores(), atol=1e-8)
    assert_allclose(reduction.sums.total * signs, wanted.loadings.sum(axis=0), atol=1e-8)
    assert (reduction.counts.series, len(signs)) == wanted.loadings.shape
    assert notes == panel.notes


@pytest.mark.parametrize("case", CASES)
def test_the_reduction_is_that_in_memory(case):
    data, weights, chunks, weight_chunks = CASES[case]
    lazy_weights = weights if weight_chunks is None else weights.chunk(weight_chunks)
    source = open_source(data.chunk(chunks), None, lazy_weights)
    assert_same_reduction(source, as_panel(data, weights=weights))


def test_a_bare_masked_array_with_bare_weights():
    weights = W.transpose("y", "x", "time").values
    source = open_source(da.from_array(BARE, 9), -1, da.from_array(weights, 11))
    assert_same_reduction(source, as_panel(BARE, time_dim=-1, weights=weights))


def test_the_model_has_the_density_of_the_one_in_memory_and_nothing_per_series():
    regressors = pd.DataFrame({"rain": np.random.default_rng(0).normal(size=50)}, Y["time"].values)
    given = {"weights": W, "regressors": regressors, "priors": {"damping": pm.Beta.dist(2, 5)}}
    whole, lazy = (
        cg.build_model(Y, noise="fixed", **given),
        cg.build_model(Y.chunk(CHUNKS), **given),
    )
    rng, point = np.random.default_rng(0), whole.initial_point(0)
    for name, value in point.items():
        point[name] = value + rng.normal(0, 0.3, value.shape) if value.dtype == float else value
    point["y_regime"][20, 0] = 1
    ours, theirs = (model.compile_logp(mode=TAPE)(point) for model in (lazy, whole))
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert notes_of(Y.chunk(CHUNKS), **given) == notes_of(Y, noise="fixed", **given)
    assert max(len(labels) for labels in lazy.coords.values()) == 50


@pytest.mark.parametrize(("chunks", "passes"), [(CHUNKS, 4), ({"time": 1}, 1)])
def test_the_passes_are_counted_and_the_copy_is_removed(tmp_path, chunks, passes):
    reads, scratch = Reads(tmp_path), tmp_path / "scratch"
    with dask.config.set(temporary_directory=str(scratch)):
        reduce_scene(open_source(reads.watch(Y.chunk(chunks))), "auto")
    assert reads.passes == passes
    assert not list(scratch.glob("*"))


@pytest.mark.parametrize("chunks", [(40, 50, 50), (1, 400, 400)])
def test_the_cube_is_never_in_memory(chunks, monkeypatch):
    # Learning from the usual sample takes more than this small cube, whatever the scene.
    monkeypatch.setattr("pymc_cgssm.search.sample.SIZE", (128, 128))
    values = da.random.default_rng(0).random((40, 400, 400), chunks=chunks)
    source = open_source(xr.DataArray(values, dims=("time", "y", "x")))
    with dask.config.set({"array.chunk-size": "4MB", "scheduler": "synchronous"}):
        tracemalloc.start()
        reduce_scene(source, 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 3


def spoilt(value):
    data = Y.copy()
    data[10, 15, 12] = value
    return data


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (spoilt(np.inf), {}, r"pixel \(y=1000.0, x=3000.0\) at time 2000-07-27 is infinite"),
        (Y, {"weights": -W}, "weight of pixel .* is negative"),
        (Y * np.nan, {}, "Nothing is observed"),
        (Y * 0, {}, "The data are constant"),
        (Y[:4], {}, "Too few dates: found 4"),
        (Y.where(Y["time"] < Y["time"][4]), {}, "only 3 of 50 have a value"),
        (Y.where((Y["x"] < 600) & (Y["y"] == 0)), {}, "Only 3 series vary"),
        (Y, {"factors": 60}, "`factors` must be"),
        (Y, {"noise": "sampled"}, 'noise="sampled" needs the data in memory'),
        (Y, {"basis": "learned"}, "`basis` other than"),
        (Y, {"preset": "paper"}, "preset='paper' needs the data in memory"),
    ],
)
def test_bad_input_is_named(data, given, message):
    with pytest.raises(ValueError, match=message):
        cg.fit(data.chunk(CHUNKS), progressbar=False, **given)


def test_an_undeclared_fill_value_is_pointed_out():
    with pytest.warns(DataWarning, match=r"-3000 .* pixel \(y=1000.0, x=3000.0\)"):
        reduce_scene(open_source(spoilt(-3000.0).chunk(CHUNKS)), 2)


def test_a_single_lazy_series_gets_the_ordinary_model():
    assert "y" in cg.build_model(Y.chunk(CHUNKS).mean(["y", "x"])).named_vars


def test_dask_is_optional():
    script = (
        "import sys; sys.modules['dask'] = None\n"
        "import numpy as np, pymc_cgssm as cg\n"
        "cg.fit_tiles(np.ones((9, 9, 9)))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "fit_tiles needs dask. Run: pip install 'pymc-cgssm[dask]'" in run.stderr
