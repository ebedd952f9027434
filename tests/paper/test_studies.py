"""The paper's studies, as the examples run them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_cgssm as cg
from examples import calibration_study
from examples.paper_simulation import HYPERPARAMETERS, build, efficiency, sample
from pymc_cgssm.data.simulate import simulate_flood, simulate_paper

PAPERS_INEFFICIENCY = 9


def recovery(idata, data):
    """Whether each true event is found, and how many others are."""
    table, found = cg.find_breaks(idata, by="factor"), []
    events = (data[f"break_{key}"].values for key in ("time", "factor", "kind"))
    for time, factor, kind in zip(*events, strict=True):
        near = (table["time"] - time).abs() <= (1 if kind == "level" else 10)
        found.append((near & (table["factor"] == factor) & (table["kind"] == kind)).any())
    return found, len(table) - sum(found)


def test_section_4_is_recovered():
    data = simulate_paper()
    model = build(data)
    idata, seconds = sample(model, cg.steps(model), draws=500, tune=200, random_seed=0)
    found, others = recovery(idata, data)
    assert all(found) and others <= 2
    inclusion = idata.posterior["beta_included"].mean(("chain", "draw")).values
    assert inclusion[:, :2].min() > 0.95 and inclusion[:, 2].max() < 0.2
    table = efficiency(idata, seconds, [*HYPERPARAMETERS, "loadings_precision", "loadings"])
    assert table["worst inefficiency"].max() < PAPERS_INEFFICIENCY


@pytest.mark.study
def test_the_group_moves_are_what_makes_the_loadings_mix():
    model = build(simulate_paper())
    steps = [step for step in cg.steps(model) if not isinstance(step, cg.LoadingsStep)]
    steps.insert(1, cg.LoadingsStep(model=model, group_moves=False))
    idata, seconds = sample(model, steps, draws=1000, tune=200, random_seed=0)
    table = efficiency(idata, seconds, ["loadings"])
    print(table.to_string())
    assert table["worst inefficiency"].max() > PAPERS_INEFFICIENCY


@pytest.mark.study
def test_section_4_over_repeated_seeds():
    names, covered, recovered = ["damping", "frequency", "scale"], [], []
    for seed in range(20):
        data = simulate_paper(seed)
        model = build(data)
        idata, _ = sample(model, cg.steps(model), draws=300, tune=150, random_seed=seed)
        bounds = [np.quantile(idata.posterior[name], [0.05, 0.95], axis=(0, 1)) for name in names]
        pairs = zip(names, bounds, strict=True)
        covered.append([(low < data[name]) & (data[name] < high) for name, (low, high) in pairs])
        found, others = recovery(idata, data)
        recovered.append(all(found) and others <= 2)
    counts = np.sum(covered, axis=(0, 2))
    print(f"90% intervals that cover, of 40: {dict(zip(names, counts.tolist(), strict=True))}")
    print(f"seeds not recovered: {np.flatnonzero(~np.array(recovered))}")
    assert min(stats.binomtest(int(count), 40, 0.9).pvalue for count in counts) > 0.01 / 3
    assert all(recovered)


@pytest.mark.study
def test_section_5():
    scene = simulate_flood((127, 139), 268, regressors=9)
    regressors = scene["regressors"].to_pandas()
    model = cg.build_model(scene["ndvi"], preset="paper", regressors=regressors, lags=2)
    idata, seconds = sample(model, cg.steps(model), draws=1000, tune=300, random_seed=0)
    assert (cg.find_breaks(idata)["time"] == scene.attrs["change_time"]).any()
    table = efficiency(idata, seconds, [*HYPERPARAMETERS, "noise"])
    assert table["worst inefficiency"].max() < PAPERS_INEFFICIENCY


@pytest.mark.study
def test_the_flood_example_runs():
    script = Path(calibration_study.__file__).with_name("paper_flood.py")
    options = ["--shape", "12", "12", "--draws", "100", "--tune", "100", "--scheme", "both"]
    done = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("2009-01-17") > 2


@pytest.mark.study
def test_ranks_are_uniform():
    table = calibration_study.summarise(calibration_study.run(200))
    assert table["p"].min() > calibration_study.LEVEL / len(table)
