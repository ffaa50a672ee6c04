import json
import subprocess

import numpy as np
import pytest
from chains import ar1
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.signal import lfilter

from chainstop import ChainstopError, stats

BY_LAG = [stats.autocovariance, stats.autocorrelation, stats.large_lag_se]
NOISE = np.random.default_rng(3).standard_normal(3000)
SERIES = {
    "white": NOISE[:500],
    "slow": ar1(1, 2000, phi=0.97)[0],
    "antithetic": ar1(1, 301, phi=-0.6)[0],
    "third_order": lfilter([1], [1, -0.5, 0.3, -0.4], NOISE),
    "moving_average": lfilter([1, 0.9], [1], NOISE),
    "indicator": (ar1(1, 400, phi=0.8)[0] > 1).astype(float),
    "short": NOISE[:9],
    "line": np.arange(50.0),
}


@pytest.fixture(scope="module")
def r_values(tmp_path_factory, program):
    command = [program("Rscript"), "-"]
    folder = tmp_path_factory.mktemp("r")
    for name, x in SERIES.items():
        np.savetxt(folder / name, x)
    script = """for (name in list.files()) {
        x <- scan(name, quiet=TRUE)
        row <- c(coda::spectrum0.ar(x)$spec, coda::effectiveSize(x),
                 acf(x, 8, plot=FALSE)$acf, acf(x, 8, "covariance", plot=FALSE)$acf)
        cat(sprintf('["%s", %s]\\n', name, paste(sprintf("%.17g", row), collapse=",")))
    }"""
    done = subprocess.run(
        command, input=script, cwd=folder, capture_output=True, text=True, check=True
    )
    return {name: row for name, *row in map(json.loads, done.stdout.splitlines())}


@pytest.mark.parametrize("name", SERIES)
def test_agrees_with_r(r_values, name):
    x = SERIES[name]
    ours = [
        stats.spectral_density_at_zero(x),
        stats.spectral_ess(x),
        *stats.autocorrelation(x, 8),
        *stats.autocovariance(x, 8),
    ]
    assert_allclose(ours, r_values[name], rtol=1e-8, atol=1e-13)


def test_published_midge_figures(data_dir):
    table = np.loadtxt(data_dir / "tables" / "midge_gibbs.csv", delimiter=",", skiprows=1)
    theta_and_variance = table[None, :, [0, 2]]
    assert_allclose(stats.lag1_autocorrelation(theta_and_variance), [0.031, 0.147], atol=5e-4)
    assert_allclose(stats.spectral_ess(theta_and_variance), [1000, 742.6], atol=0.05)


def test_published_bands_and_factors():
    assert stats.white_noise_band(100) == pytest.approx((-0.01 - 0.20, -0.01 + 0.20))
    assert stats.white_noise_band(10_000) == pytest.approx((-0.0001 - 0.02, -0.0001 + 0.02))
    assert stats.sample_size_inflation(0.95) == pytest.approx(39)
    assert stats.standard_error_inflation(0.95) == pytest.approx(6.24, abs=0.005)
    assert_allclose(stats.sample_size_inflation([-1, 0, 1]), [0, 1, np.inf])
    assert stats.lag1_limits(102, sides=1) == pytest.approx((-np.inf, 15.45 / 101))
    assert stats.lag1_limits(102) == pytest.approx((-20.6 / 101, 18.6 / 101))


def test_published_ar1_effective_size():
    def series(phi):
        return ar1(1, 100, phi=phi)[0]

    def r1(x):
        y = x - x.mean()
        return y[1:] @ y[:-1] / (y @ y)

    phi = brentq(lambda phi: r1(series(phi)) - 0.5, 0, 0.9)
    assert stats.ar1_ess(series(phi)) == pytest.approx(100 / 3)


@given(st.integers(6, 130), st.integers(0, 99))
def test_every_form_follows_its_definition(n, seed):
    x = ar1(1, n, seed=seed)[0]
    y, lags = x - x.mean(), np.arange(n)
    sums = np.array([y[: n - k] @ y[k:] for k in lags])
    r = sums / sums[0]
    close = {"rtol": 1e-7, "atol": 1e-10}
    assert_allclose(stats.autocovariance(x), sums / n, **close)
    assert_allclose(stats.autocovariance(x, form="adjusted"), sums / (n - lags), **close)
    assert_allclose(stats.autocorrelation(x), r, **close)
    adjusted = sums / (n - lags) / x.var(ddof=1)
    assert_allclose(stats.autocorrelation(x, form="adjusted"), adjusted, **close)
    pearson = [np.corrcoef(x[: n - k], x[k:])[0, 1] for k in lags[:-1]]
    assert_allclose(stats.autocorrelation(x, form="pearson"), [*pearson, np.nan], **close)
    errors = [np.sqrt((1 + 2 * (r[1:k] ** 2).sum()) / n) for k in lags[1:]]
    assert_allclose(stats.large_lag_se(x), [0, *errors], **close)


@pytest.mark.parametrize("chains", [1, 4])
def test_bands_hold_95_percent_of_white_noise(chains):
    r1 = stats.lag1_autocorrelation(ar1(chains, 200, (4000,), phi=0))
    for low, high in (
        stats.white_noise_band(200, chains),
        stats.lag1_limits(200, chains),
        stats.lag1_limits(200, chains, sides=1),
    ):
        assert ((low < r1) & (r1 < high)).mean() == pytest.approx(0.952, abs=0.012)


def test_large_lag_error_is_the_scatter_of_distant_lags():
    x = ar1(2, 2000, (300,), phi=0.7)
    scatter = stats.autocorrelation(x, 30)[30].std()
    assert stats.large_lag_se(x, 30)[30].mean() == pytest.approx(scatter, rel=0.1)
    assert scatter > 1.5 / np.sqrt(4000)


def test_ar1_truths():
    x = ar1(4, 20_000, phi=0.81)
    tau = 1.81 / 0.19
    assert_allclose(stats.autocorrelation(x, 5), 0.81 ** np.arange(6), atol=0.02)
    assert_allclose([stats.ar1_ess(x), stats.spectral_ess(x)], x.size / tau, rtol=0.05)
    assert stats.spectral_density_at_zero(x).mean() == pytest.approx(tau, rel=0.08)


def test_chains_and_scalars_are_each_their_own():
    x = ar1(3, 200, (2, 5)) * np.arange(1, 4)[:, None, None, None]
    one = x[:, :, 1, 3]
    for function in BY_LAG:
        assert function(x, 7).shape == (8, 2, 5)
        assert_allclose(function(x, 7)[:, 1, 3], function(one, 7))
    for function in BY_LAG[:2]:
        assert_allclose(function(one, 7), np.mean([function(chain, 7) for chain in one], axis=0))
    densities = [stats.spectral_density_at_zero(chain) for chain in one]
    assert_allclose(stats.spectral_density_at_zero(x)[:, 1, 3], densities)
    assert stats.spectral_ess(x)[1, 3] == pytest.approx(sum(map(stats.spectral_ess, one)))


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e-3, 2.4e6)])
def test_units_do_not_matter(scale, offset):
    x = ar1(2, 500)
    for function in (
        stats.spectral_ess,
        stats.ar1_ess,
        lambda x: stats.autocorrelation(x, 3, form="pearson"),
    ):
        assert_allclose(function(scale * x + offset), function(x), rtol=1e-5)


def test_degenerate_series():
    flat, spoilt = np.full(60, 0.1), np.r_[NOISE[:59], np.nan]
    assert stats.spectral_ess(flat) == stats.spectral_density_at_zero(flat) == 0
    assert not stats.autocovariance(flat).any()
    for function in (stats.autocorrelation, stats.large_lag_se, stats.ar1_ess):
        assert np.isnan(function(flat)).all()
    for x in (spoilt, np.r_[np.inf, NOISE[:59]], NOISE[:1], NOISE[:0]):
        for function in (stats.autocorrelation, stats.ar1_ess, stats.spectral_ess):
            assert np.isnan(function(x)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stats.autocorrelation(NOISE[:10], 10), "no lag beyond 9"),
        (lambda: stats.autocorrelation(NOISE, -1), "max_lag"),
        (lambda: stats.autocovariance(NOISE, form="pearson"), "'adjusted'"),
        (lambda: stats.white_noise_band(0), "draws"),
        (lambda: stats.lag1_limits(100, sides=3), "sides"),
        (lambda: stats.sample_size_inflation(NOISE), "correlation"),
        (lambda: stats.spectral_ess(["a"]), "real numbers"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ChainstopError, match=words):
        call()
