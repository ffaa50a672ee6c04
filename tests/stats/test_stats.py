import arviz as az
import numpy as np
import pytest
import reference
from chains import ar1
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from chainstop import ChainstopError, stats
from chainstop.stats import compiled
from chainstop.stats.lagged import lagged_sums
from chainstop.stats.moments import Moments
from chainstop.stats.rank import sort_rows
from chainstop.stats.running_tau import RunningTau

FUNCTIONS = [
    stats.autocorr_time,
    stats.gelman_rubin,
    stats.tz,
    stats.rhat,
    stats.ess_bulk,
    stats.ess_tail,
    stats.mcse_mean,
]


@pytest.fixture(autouse=True, scope="module", params=["numpy", "numba"])
def kernel(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setenv(compiled.DISABLE_VARIABLE, "1")
        else:
            compiled.compile_all()
        assert bool(compiled.kernels()) == (request.param == "numba")
        yield


runs = st.builds(
    ar1,
    chains=st.integers(2, 5),
    draws=st.integers(8, 700),
    shape=st.just((3,)),
    phi=st.sampled_from([-0.7, 0, 0.5, 0.9, 0.995]),
    seed=st.integers(0, 999),
)


@given(runs)
def test_tau_is_emcees(x):
    assert_allclose(stats.autocorr_time(x), reference.tau(x), rtol=1e-8, atol=1e-10)


def test_tau_of_mixed_speeds_and_long_chains_is_emcees():
    x = np.stack([ar1(2, 20_000, phi=phi, seed=1) for phi in (0, 0.2, 0.1, 0.95, 0.9995)], axis=-1)
    assert_allclose(stats.autocorr_time(x), reference.tau(x), rtol=1e-8)


def test_tau_of_many_walkers_is_emcees():
    x = ar1(19, 9000, (3,), phi=0.98) * np.arange(1, 20)[:, None, None]
    assert_allclose(stats.autocorr_time(x), reference.tau(x), rtol=1e-8)


@pytest.mark.parametrize("phi", [-0.3, 0.5, 0.9])
def test_tau_recovers_the_analytic_value(phi):
    assert stats.autocorr_time(ar1(16, 20_000, phi=phi)) == pytest.approx(
        (1 + phi) / (1 - phi), rel=0.06
    )


@given(runs)
def test_rank_statistics_are_arvizs_with_ties_and_odd_lengths(x):
    x[..., 1] = np.round(x[..., 1] * 4 / x[..., 1].std())
    x[:, 3, 2] = x[:, 2, 2]
    found = stats.summary(x)
    assert_allclose(found["rhat"], reference.by_arviz(az.rhat, x), rtol=1e-8)
    assert_allclose(found["ess_bulk"], reference.by_arviz(az.ess, x, method="bulk"), rtol=1e-8)
    assert_allclose(stats.mcse_mean(x), reference.by_arviz(az.mcse, x), rtol=1e-8)
    # Where a quantile falls on a draw, or between equal ones, the two ArviZs round differently.
    if (x[..., 0].size - 1) % 20:
        tail = reference.by_arviz(az.ess, x[..., :1], method="tail", prob=(0.05, 0.95))
        assert_allclose(found["ess_tail"][:1], tail, rtol=1e-8)
    for name in found:
        assert_allclose(getattr(stats, name)(x), found[name], rtol=1e-12)


def test_tail_ess_of_counts_is_arvizs():
    x = np.round(ar1(4, 501, (3,), phi=0.7) * 2)
    expected = reference.by_arviz(az.ess, x, method="tail", prob=(0.05, 0.95))
    assert_allclose(stats.ess_tail(x), expected, rtol=1e-8)


@pytest.mark.parametrize("chains", [1, 4])
def test_gelman_rubin_and_tz_are_fords(chains):
    x = ar1(chains, 803, (4,), phi=0.8)
    gr, tz = reference.ford(x)
    assert_allclose(stats.gelman_rubin(x), gr, rtol=1e-10)
    assert_allclose(stats.tz(x), tz, rtol=1e-8)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_trailing_shape_is_returned_and_input_left_alone(function):
    x = ar1(3, 60, (2, 5))
    before = x.copy()
    result = function(x)
    assert result.shape == (2, 5)
    assert np.array_equal(x, before)
    assert function(x[:, :, 1, 2]) == pytest.approx(result[1, 2])
    assert np.ndim(function(x[0, :, 0, 0])) == 0


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("at", [0, 30, 47])
def test_a_value_that_is_not_finite_gives_nan_for_its_scalar_only(function, bad, at):
    x = ar1(3, 61, (2,))
    x[1, at, 0] = bad
    assert np.isnan(function(x)).tolist() == [True, False]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_many_scalars_give_what_each_gives_alone(function):
    x = ar1(4, 400, (200,), phi=0.6)
    assert_allclose(function(x)[[0, 97, 199]], [function(x[..., i]) for i in (0, 97, 199)])


def test_text_is_refused():
    with pytest.raises(ChainstopError, match="real numbers"):
        stats.rhat([["a", "b"]])


@given(st.integers(0, 99), st.lists(st.integers(-150, 400), min_size=3, max_size=12))
def test_running_tau_equals_a_fresh_estimate_going_forwards_or_back(seed, steps):
    x = np.stack([ar1(3, 5000, phi=phi, seed=seed) for phi in (-0.5, 0.3, 0.85, 0.97, 0.999)])
    running = RunningTau(lambda start, stop, some: x[some, :, start:stop], lambda *_: None, 5, 3, 1)
    n = 200
    for step in steps:
        n = max(20, n + step)
        with np.errstate(all="ignore"):
            found = running.at(Moments.of(x[..., :n]))[0]
        assert_allclose(found, reference.tau(x[..., :n].transpose(1, 2, 0)), rtol=1e-8, atol=1e-10)


@given(st.integers(0, 99), st.integers(1, 39))
def test_moments_joined_equal_moments_of_the_whole(seed, at):
    x = np.round(ar1(3, 40, (4,), phi=0.95, seed=seed)).transpose(2, 0, 1)
    whole, joined = Moments.of(x), Moments.of(x[..., :at]).extended(x[..., at:])
    for name in ("mean", "squares", "tilt", "first", "last", "moves", "still"):
        assert_allclose(getattr(joined, name), getattr(whole, name), atol=1e-10)
    assert np.array_equal(whole.moves, (np.diff(x) != 0).sum(axis=-1))
    slopes = np.polyfit(np.arange(40), x.mean(axis=1).T, 1)[0]
    assert_allclose(joined.trend, 40 * slopes, atol=1e-10)


def test_moments_keep_their_digits_far_from_zero_and_on_strided_draws():
    x = (2.4e6 + 1e-3 * ar1(3, 1000, (2,))).transpose(2, 0, 1)
    y = x - x[:, :1, :1]
    found = Moments.of(x)
    assert_allclose(found.mean, y.mean(axis=-1), rtol=1e-10)
    assert_allclose(found.squares, 1000 * y.var(axis=-1), rtol=1e-12)
    assert_allclose(found.trend, 1000 * np.polyfit(range(1000), y.mean(axis=1).T, 1)[0], rtol=1e-9)


@given(st.integers(1, 400), st.integers(0, 399), st.integers(0, 9))
def test_lagged_sums_are_a_correlation(draws, lags, seed):
    y, lags = np.random.default_rng(seed).standard_normal((2, 3, draws)), lags % draws
    expected = [[np.correlate(s, s, "full")[draws - 1 :][: lags + 1] for s in row] for row in y]
    assert_allclose(lagged_sums(y, lags), expected, atol=1e-10)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: 2.4e6 + 1e-3 * x,
        np.round,
        lambda x: np.round(x) + 1e-12 * x,
        lambda x: np.exp(60 * x),
        lambda x: 1e-200 * x,
        lambda x: np.where(x > 3, np.nan, np.where(x < -3, -np.inf, x)),
        lambda x: np.repeat(x[:, ::4], 4, axis=1),
    ],
)
def test_the_sort_is_exact(change):
    rows = change(ar1(3, 60_000, phi=0))
    with np.errstate(all="ignore"):
        order, ordered = sort_rows(rows)
    np.testing.assert_array_equal(ordered, np.sort(rows))
    np.testing.assert_array_equal(rows.take(order), ordered)
    assert len(np.unique(order)) == rows.size


@pytest.mark.parametrize("draws", [3000, 2999])
@pytest.mark.parametrize("phi", [-0.5, 0.4, 0.98, 0.9999])
def test_long_awkward_chains_give_arvizs_values(draws, phi):
    x = ar1(4, draws, (6,), phi=phi)
    x[..., 1] = np.repeat(x[:, ::3, 1], 3, axis=1)[:, :draws]
    x[..., 2] = np.round(x[..., 2]) + 1e-11 * x[..., 2]
    x[..., 3] = x[..., 3] > np.quantile(x[..., 3], 0.8)
    x[..., 4] = 2.4e6 + 1e-3 * x[..., 4]
    x[..., 5] = np.exp(8 * x[..., 5])
    found = stats.summary(x)
    tail = reference.by_arviz(az.ess, x, method="tail", prob=(0.05, 0.95))
    assert_allclose(found["rhat"], reference.by_arviz(az.rhat, x), rtol=1e-9)
    assert_allclose(found["ess_bulk"], reference.by_arviz(az.ess, x, method="bulk"), rtol=1e-9)
    assert_allclose(found["ess_tail"][[0, 2, 3, 5]], tail[[0, 2, 3, 5]], rtol=1e-9)
