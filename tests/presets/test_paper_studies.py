"""The paper's studies, as the examples run them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_cgssm as cg
from examples import calibration_study
from examples.paper_simulation import HYPERPARAMETERS, build, efficiency, sample
from pymc_cgssm.data.simulate import simulate_flood, simulate_paper
from tests.presets.known_cycle import shares_below, z_score

PAPERS_INEFFICIENCY = 9
CYCLE = ["damping", "frequency", "scale"]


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


def exact_shares(data):
    """`shares_below` the truth, (parameter, factor)."""
    factors = (data.isel(factor=i) for i in range(2))
    return np.transpose(
        [shares_below(*(x[key].values for key in ["cycle", *CYCLE])) for x in factors]
    )


def is_chance_effect(data):
    """Whether the null regressor follows each true cycle so closely that it should get in.

    Given the cycle, its exact inclusion probability passes 0.2 at |z| = 2.7.
    """
    null, factors = data["regressors"].values[:, 2], (data.isel(factor=i) for i in range(2))
    z = [z_score(x["cycle"].values, null, *(x[key].item() for key in CYCLE)) for x in factors]
    return np.abs(z) > 2.7


@pytest.mark.study
def test_section_4_over_repeated_seeds():
    shares, missed, seeds = [], [], 20
    for seed in range(seeds):
        data = simulate_paper(seed)
        model = build(data)
        idata, _ = sample(model, cg.steps(model), draws=300, tune=150, random_seed=seed)
        shares.append([(idata.posterior[key] < data[key]).mean(("chain", "draw")) for key in CYCLE])
        found, others = recovery(idata, data)
        included = cg.inclusion_probability(idata).values
        is_left_out = (included[:, 2] < 0.2) | is_chance_effect(data)
        is_selected = included[:, :2].min() > 0.95 and is_left_out.all()
        missed += [] if all(found) and others <= 2 and is_selected else [seed]
    shares, exact = (
        np.array(shares),
        np.array([exact_shares(simulate_paper(s)) for s in range(200)]),
    )
    covers, should = (abs(x - 0.5) < 0.45 for x in (shares, exact))
    table = pd.DataFrame(
        {
            "90% intervals that cover, of 40": covers.sum((0, 2)),
            "exact ones": should[:seeds].sum((0, 2)),
            "their rate over 200 seeds": should.mean((0, 2)),
            "correlation of the truth's quantiles": [
                np.corrcoef(shares[:, i].ravel(), exact[:seeds, i].ravel())[0, 1] for i in range(3)
            ],
        },
        CYCLE,
    )
    print(f"\n{table.round(3).to_string()}\nSeeds not recovered: {missed}")
    assert not missed
    for count, _, rate, _ in table.itertuples(index=False):
        assert stats.binomtest(count, 2 * seeds, rate).pvalue > 0.01 / 3
    # Data set by data set, too, the intervals miss no more often than the exact ones.
    only_exact, either = (should[:seeds] & ~covers).sum(), (should[:seeds] ^ covers).sum()
    assert stats.binom.sf(only_exact - 1, either, 0.5) > 0.01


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
    # Large enough that the 1% rule keeps the full scene's two factors.
    options = ["--shape", "48", "48", "--draws", "100", "--tune", "100", "--scheme", "both"]
    done = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("2009-01-17") > 2


@pytest.mark.study
def test_ranks_are_uniform():
    table = calibration_study.summarise(calibration_study.run(200))
    assert table["p"].min() > calibration_study.LEVEL / len(table)
