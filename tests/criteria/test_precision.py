"""The precision that the default rule promises is true, and it sees a spread that drifts."""

import numpy as np
import pytest
from chains import ar1, phi_for
from scipy import special, stats

import chainstop
from chainstop import Criterion, check, replay
from chainstop.criteria.margin_of_error import margin_of_error


def shaped(distribution, *shape, tau=1, seed=0):
    return distribution.ppf(special.ndtr(ar1(*shape, phi=phi_for(tau), seed=seed)))


def measured(x, name):
    """An attribute of ``stats``, as a criterion sees it at the last check."""
    seen = []
    spy = Criterion("spy", lambda stats: seen.append(getattr(stats, name)) or 0.0, below=1)
    check(x, criteria=[spy], consecutive=1)
    return seen[-1]


@pytest.mark.parametrize("tau", [1, 5])
@pytest.mark.parametrize("distribution", [stats.norm, stats.expon, stats.t(6), stats.uniform])
def test_a_quantiles_error_is_the_scatter_of_many_runs(distribution, tau):
    x = shaped(distribution, 4, 1000, (250,), tau=tau)
    scatter = np.quantile(x, [0.05, 0.95], axis=(0, 1)).std(axis=1) / distribution.std()
    np.testing.assert_allclose(measured(x, "quantile_error").mean(axis=1), scatter, rtol=0.15)


def test_the_margin_is_that_of_one_normal_and_grows_with_their_number():
    assert margin_of_error(np.array([0.1, 0.001, 0])) == pytest.approx(0.196, rel=1e-3)
    assert margin_of_error(np.full(100, 0.1)) == pytest.approx(-0.1 * special.ndtri(0.025 / 100))
    assert np.isnan(margin_of_error(np.array([0.1, np.nan])))


@pytest.mark.slow
def test_the_margin_holds_in_most_runs_and_is_not_idle():
    gamma, ratios = stats.gamma(2), []
    truth = np.array([gamma.mean(), *gamma.ppf([0.05, 0.95])])[:, None]
    for seed in range(60):
        x = shaped(gamma, 4, 500, (8,), tau=2, seed=seed)
        found = np.vstack([x.mean(axis=(0, 1)), np.quantile(x, [0.05, 0.95], axis=(0, 1))])
        margin = check(x, criteria="maxError", consecutive=1).criteria["maxError"].value
        ratios.append(abs(found - truth).max() / gamma.std() / margin)
    assert np.mean(np.array(ratios) < 1) >= 0.9
    assert np.median(ratios) > 0.45


def test_a_skewed_posterior_runs_longer_and_strict_still_takes_tails_as_normal():
    normal = ar1(4, 4000, (5,), phi=phi_for(3))
    skewed = stats.expon.ppf(special.ndtr(normal))
    assert replay(skewed).draws > 1.25 * replay(normal).draws
    reports = [check(x, preset="strict") for x in (normal, skewed)]
    assert len(reports[0].criteria) == 9
    errors = [report.criteria["maxTailError"].value for report in reports]
    assert errors[0] == pytest.approx(errors[1], rel=1e-12)  # the kernels may load in between


def test_half_the_error_takes_four_times_the_draws():
    x = ar1(4, 20_000, (3,), phi=0)
    coarse, fine = (replay(x, maxError=most, every=100) for most in (0.08, 0.04))
    assert fine.converged
    assert fine.draws / coarse.draws == pytest.approx(4, rel=0.25)


def test_a_discrete_quantile_at_the_edge_of_a_jump_does_not_hold_a_run_up():
    rng = np.random.default_rng(0)
    z = rng.random((4, 1000, 20)) < 0.05
    assert check({"z": z, "slab": z * rng.normal(3, 0.3, z.shape)}).converged


@pytest.mark.parametrize(("chains", "floor"), [(4, 500), (8, 400)])
def test_independent_draws_stop_at_or_soon_after_the_floor(chains, floor):
    stops = [replay(ar1(chains, 3000, (5,), phi=0, seed=seed)).draws for seed in range(9)]
    assert min(stops) == floor
    assert np.median(stops) <= floor + 100


@pytest.mark.slow
def test_retrying_the_worst_scalars_first_does_not_move_the_stop():
    x = shaped(stats.gamma(2), 4, 3000, (40,), tau=2)
    stop = replay(x, criteria="maxError", consecutive=1, min_draws=300).draws
    passed = [
        check(x[:, :n], criteria="maxError", consecutive=1).converged
        for n in range(300, stop + 1, 50)
    ]
    assert passed == [False] * (len(passed) - 1) + [True]
    assert len(passed) > 5


@pytest.mark.parametrize("start", [0.5, 2])
@pytest.mark.slow
def test_a_spread_that_drifts_in_all_chains_does_not_stop_early(start):
    spread = 1 + (start - 1) * np.exp(-np.arange(1200) / 1000)
    runs = [ar1(4, 1200, phi=phi_for(2), seed=seed) * spread for seed in range(10)]
    assert sum(replay(x).converged for x in runs) <= 1
    assert sum(replay(x, maxSpreadDrift=None).converged for x in runs) >= 8


@pytest.mark.parametrize("k", [-0.5, 0, 0.5, 1])
def test_pareto_k_recovers_the_shape_of_either_tail(k):
    x = stats.genpareto(k).rvs((4, 5000, 3, 2), random_state=0)
    found = chainstop.stats.pareto_k(x)
    assert found.shape == (3, 2)
    assert found.mean() == pytest.approx(k, abs=0.1)
    np.testing.assert_allclose(chainstop.stats.pareto_k(5 - 1e200 * x), found, atol=1e-8)


def test_pareto_k_is_arvizs():
    arviz_stats = pytest.importorskip("arviz_stats.base")
    x = shaped(stats.t(2), 4, 1000, tau=4)
    assert chainstop.stats.pareto_k(x) == pytest.approx(arviz_stats.array_stats.pareto_khat(x))


def test_pareto_k_is_nan_without_a_tail_to_fit():
    x = ar1(4, 500, (4,))
    x[..., 0], x[..., 1], x[0, 7, 2] = 1, x[..., 1] > 0, np.inf
    assert np.isnan(chainstop.stats.pareto_k(x)).tolist() == [True, True, True, False]
    assert np.isnan(chainstop.stats.pareto_k(x[:1, :20, 3]))


def test_only_the_heavy_tail_is_found_among_hundreds_of_skewed_ones():
    x = shaped(stats.lognorm(1), 4, 1000, (300,), tau=2)
    x[..., 7] = shaped(stats.cauchy, 4, 1000, tau=2)
    assert np.flatnonzero(measured(x, "heavy_tails") > 0.5).tolist() == [7]
