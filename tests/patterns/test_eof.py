import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles

from pymc_cgssm.data.simulate import simulate_paper, simulate_scene
from pymc_cgssm.patterns.eof import eof
from pymc_cgssm.patterns.low_rank import (
    gram,
    leading_patterns,
    refine_patterns,
    regress,
    series_scales,
    temporal_patterns,
)


def simulate(n, p, sizes=(3, 2, 1), missing=0.0):
    rng = np.random.default_rng(0)
    paths, loadings = rng.normal(size=(n, len(sizes))), rng.normal(size=(p, len(sizes))) * sizes
    values = rng.normal(0, 5, p) + paths @ loadings.T + rng.normal(size=(n, p))
    values[rng.random((n, p)) < missing] = np.nan
    return values, paths, loadings


@pytest.mark.parametrize(("n", "p", "k"), [(40, 4000, 3), (300, 20, 4), (20_000, 1, 1), (9, 9, 8)])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_complete_data_give_the_svd(n, p, k, offset):
    values = simulate(n, p)[0] + offset
    exact = values - offset
    vectors = np.linalg.svd(exact - exact.mean(axis=0), full_matrices=False)[2][:k].T
    assert_allclose(eof(values, k), vectors * np.sign(vectors.sum(axis=0)) * np.sqrt(p), atol=1e-7)


def test_unusable_series_get_zero_rows():
    values = simulate(30, 12)[0]
    values[:, 2], values[:, 5], values[:, 7] = np.nan, 4.0, values[:, 6]
    basis = eof(values.reshape(30, 3, 4), 10)
    assert_array_equal(basis[[2, 5]], 0)
    assert_allclose(basis.T @ basis / 12, np.eye(10), atol=1e-12)


@pytest.mark.parametrize(("n", "p"), [(120, 600), (600, 60)])
def test_gaps_cost_little_more_than_knowing_the_paths(n, p):
    values, paths, loadings = simulate(n, p, missing=0.5)
    values[0], values[1, 3:], values[4:, 0] = np.nan, np.nan, np.nan
    oracle = regress(values, paths).loadings
    error = subspace_angles(eof(values, 3)[1:], loadings[1:]).max()
    assert error < 1.25 * subspace_angles(oracle[1:], loadings[1:]).max()


def test_weights_discount_bad_values():
    values = simulate(80, 200)[0]
    bad = np.random.default_rng(1).random(values.shape) < 0.1
    weighted = eof(values + 50 * bad, 3, weights=np.where(bad, 1e-9, 1))
    assert subspace_angles(weighted, eof(np.where(bad, np.nan, values), 3)).max() < 0.01


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(("n", "p"), [(150, 1000), (500, 50)])
@pytest.mark.parametrize("sizes", [(), (1, 0.5), (2, 1, 1, 0.5)])
def test_auto_counts_the_factors(n, p, sizes, missing):
    values = simulate(n, p, sizes, missing)[0] * np.geomspace(0.1, 10, p)
    assert eof(values).shape == (p, max(len(sizes), 1))


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize(("change", "factors"), [("none", 3), ("step", 4)])
def test_auto_is_not_misled_by_patchy_gaps(change, factors, missing):
    """Two seasonal patterns and the weather, and the change if there is one."""
    scene = simulate_scene(change=change, size=1, missing=missing)
    assert eof(scene["ndvi"]).shape[1] == factors


def test_auto_on_the_papers_study_and_on_data_without_noise():
    assert eof(simulate_paper()["y"]).shape[1] == 2
    _, paths, loadings = simulate(60, 200)
    assert eof(paths @ loadings.T).shape[1] == 3


def test_noise_floor_keeps_a_small_patch_that_the_share_rule_drops():
    values = simulate(150, 1000, sizes=(4,))[0]
    values[90:, :50] += 3  # 50 * 9 * 0.4 * 0.6 of a total variance of 17,000 is 0.6%.
    assert eof(values, 0.01).shape[1] == 1
    assert eof(values).shape[1] == 2
    assert eof(values, max_factors=1).shape[1] == 1


@pytest.mark.parametrize("factors", [0, 6, 1.0, "all", None, True])
def test_bad_factors(factors):
    with pytest.raises(ValueError, match="factors"):
        eof(simulate(20, 5)[0], factors)


def test_noise_scale_is_robust():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.2, 5, (400, 300))
    values = 2 * rng.normal(size=weights.shape) / np.sqrt(weights)
    values[200:] += 100
    values[rng.random(values.shape) < 0.3] = np.nan
    offset, noise = series_scales(values, weights)
    assert_allclose(offset, np.ma.average(np.ma.masked_invalid(values), 0, weights))
    # One break among 280 changes moves their median by 0.4%.
    assert abs(noise.mean() - 2) < 0.01 + 4 * noise.std() / np.sqrt(300)
    flat = np.append(np.zeros(300), rng.normal(size=100))[:, None]
    assert 0.3 < series_scales(flat)[1][0] < 1


def test_passes_match_their_definitions_and_add_up_over_blocks():
    values, paths, _ = simulate(30, 50, missing=0.2)
    values[:, 0] = np.arange(30.0) ** 2
    weights = np.random.default_rng(1).uniform(0.5, 2, values.shape)
    offset, noise = series_scales(values, weights)
    root = np.sqrt(weights) * ~np.isnan(values)
    scaled = np.nan_to_num((values - offset) / noise) * root
    parts = (slice(17), slice(17, None))
    sums, counts = sum(
        np.array(gram(values[:, s], offset[s], noise[s], weights[:, s])) for s in parts
    )
    assert_allclose(sums, scaled @ scaled.T)
    assert_allclose(counts, root @ root.T)

    fits = [regress(values[:, s], paths, noise[s], weights[:, s]) for s in parts]
    loadings = np.vstack([fit.loadings for fit in fits]) / noise[:, None]
    centred = np.nan_to_num(values - np.concatenate([fit.offset for fit in fits])) / noise
    matrix = np.einsum("tj,ja,jb->tab", root**2, loadings, loadings)
    assert_allclose(sum(fit.date_matrix for fit in fits), matrix)
    assert_allclose(sum(fit.date_vector for fit in fits), (root**2 * centred) @ loadings)
    design = np.column_stack([np.ones(30), paths]) * root[:, :1]
    coefficients, squares, *_ = np.linalg.lstsq(design, values[:, 0] * root[:, 0])
    assert_allclose([fits[0].offset[0], *fits[0].loadings[0]], coefficients)
    assert_allclose(fits[0].residual_sd[0], np.sqrt(squares[0] / 26))


def test_both_gram_matrices_give_the_same_patterns():
    values = simulate(40, 10)[0]
    offset, noise = series_scales(values)
    patterns, spectrum = temporal_patterns(*gram(values, offset, noise), 3)
    other, other_spectrum = leading_patterns(values, offset, noise, 3)
    assert_allclose(np.abs(patterns.T @ other) / 40, np.eye(3), atol=1e-9)
    assert_allclose(other_spectrum, spectrum[:10])


def test_a_nearly_empty_date_stays_in_bounds():
    values = simulate(100, 400, sizes=(3, 2, 1, 1, 1, 1))[0]
    values[5, 3:] = np.nan
    offset, noise = series_scales(values)
    patterns, _ = leading_patterns(values, offset, noise, 6)
    for _ in range(5):
        assert np.linalg.norm(patterns[5]) < np.linalg.norm(patterns[6:], axis=1).max()
        fit = regress(values, patterns, noise)
        patterns = refine_patterns(fit.date_matrix, fit.date_vector)


def test_one_copy_of_the_data_at_most():
    values = np.random.default_rng(0).standard_normal((268, 17_653), dtype=np.float32)
    tracemalloc.start()
    eof(values, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * values.nbytes
