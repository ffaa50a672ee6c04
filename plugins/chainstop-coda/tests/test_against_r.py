"""The functions against coda 0.19-4 on R 4.2.2. The reference numbers come from:

library(coda); options(digits = 12)
series <- function(n, phi, seed) {
  u <- numeric(n)
  for (i in 1:n) { seed <- (48271 * seed) %% 2147483647; u[i] <- seed / 2147483647 }
  as.numeric(stats::filter(qnorm(u), phi, "recursive"))
}
n <- 5003; t <- 1:n
x <- mcmc(cbind(series(n, 0, 11111), 5 + series(n, 0.9, 22222),
                3 + series(n, 0.5, 33333) + 3 * exp(-t / 400), series(n, 0.5, 44444) + t / n))
geweke.diag(x)$z; geweke.diag(x, 0.25, 0.3)$z
unclass(heidel.diag(x)); heidel.diag(x[, 1] + 5 * (t <= 2400))
raftery.diag(x)$resmatrix; raftery.diag(x, q = 0.5, r = 0.02, s = 0.9)$resmatrix
effectiveSize(x); effectiveSize(mcmc.list(x[, 1], x[, 2]))
"""

import chainstop_coda as coda
import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import ndtri

import chainstop

N = 5003
T = np.arange(1, N + 1)


def series(phi, seed):
    uniform = [(seed := 48271 * seed % 2147483647) / 2147483647 for _ in range(N)]
    return lfilter([1.0], [1.0, -phi], ndtri(uniform))


#: Four chains of one scalar: independent, slow, with a transient, and drifting.
X = np.array(
    [
        series(0, 11111),
        5 + series(0.9, 22222),
        3 + series(0.5, 33333) + 3 * np.exp(-T / 400),
        series(0.5, 44444) + T / N,
    ]
)
GEWEKE = [0.0182106367758, 0.8429055521245, 5.5884998932663, -6.2286572469845]


def test_geweke():
    assert_allclose(coda.geweke(X), GEWEKE, rtol=1e-8)
    other = [0.171390322736, -0.380867373227, 3.633846940100, -8.154403769917]
    assert_allclose(coda.geweke(X, 0.25, 0.3), other, rtol=1e-8)


def test_heidelberger_welch():
    result = coda.heidelberger_welch(X)
    assert_array_equal(result.stationary, [True, True, True, False])
    assert_array_equal(result.burn + 1, [1, 1, 1002, nan])
    pvalue = [0.73502757164629, 0.94962173631732, 0.67733877162710, 0.00115300036755]
    assert_allclose(result.pvalue, pvalue, rtol=1e-6)
    assert_array_equal(result.precise, [False, True, True, False])
    assert_allclose(result.mean, [-0.00813159143232, 5.01348817517436, 3.02173427237118, nan])
    assert_allclose(result.halfwidth, [0.0277995558357, 0.2752013704933, 0.0588662726153, nan])


def test_a_gross_transient_fails_where_coda_passes_it():
    """coda's truncated series gives p = 0.59 for this step of five sds."""
    result = coda.heidelberger_welch(X[0] + 5 * (T <= 2400))
    assert not result.stationary
    assert result.pvalue < 1e-100


def test_the_p_value_falls_steadily_as_a_transient_grows():
    steps = np.linspace(0.2, 1.5, 200)[:, None]
    pvalue = coda.heidelberger_welch(X[0] + steps * (T <= 2400)).pvalue
    assert pvalue[0] > 1e-3
    assert pvalue[-1] < 1e-30
    assert (np.diff(pvalue) < 0).all()


@pytest.mark.parametrize(
    ("options", "burn", "total", "independent", "dependence"),
    [
        ({}, [2, 20, 4, 4], [3765, 23948, 4894, 4976], 3746, [1.01, 6.39, 1.31, 1.33]),
        (
            {"q": 0.5, "r": 0.02, "s": 0.9},
            [2, 35, 8, 7],
            [1723, 18460, 5188, 3680],
            1691,
            [1.02, 10.9, 3.07, 2.18],
        ),
    ],
)
def test_raftery_lewis(options, burn, total, independent, dependence):
    result = coda.raftery_lewis(X, **options)
    assert_array_equal(result.burn, burn)
    assert_array_equal(result.total, total)
    assert result.independent == independent
    assert_allclose(result.dependence, dependence, rtol=0.005)


def test_effective_size():
    assert_allclose(
        coda.effective_size(X.T[None]), [5003, 266.754556233, 193.622672027, 1297.2288195]
    )
    assert_allclose(coda.effective_size(X[:2]), 5269.75455623)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("maxGeweke", GEWEKE[1]),
        ("minHeidelbergerWelch", 0.94962173631732),
        ("minRafteryLewis", (N - 20) / (23948 - 20)),
        ("minSpectralESS", 266.754556233),
    ],
)
def test_a_criterion_on_one_series_is_codas_own_number(name, expected):
    assert chainstop.check(X[1], criteria=[name]).criteria[name].value == pytest.approx(expected)


def test_results_are_laid_out_by_chain_and_then_as_the_variable_is():
    x = np.moveaxis(X.reshape(2, 2, N), -1, 1)
    assert_allclose(coda.geweke(x), np.reshape(GEWEKE, (2, 2)))
    assert_array_equal(coda.raftery_lewis(x).burn, [[2, 20], [4, 4]])
    assert_array_equal(coda.heidelberger_welch(x).stationary, [[True, True], [True, False]])
    assert coda.geweke(X[1]) == pytest.approx(GEWEKE[1])
    assert coda.raftery_lewis(X[1]).total == 23948


@pytest.mark.parametrize("x", [X * 1e-12, X + 1e6], ids=["tiny", "offset"])
def test_units_do_not_matter(x):
    assert_allclose(coda.geweke(x), GEWEKE, rtol=1e-4)
    assert_array_equal(coda.heidelberger_welch(x).burn, [0, 0, 1001, nan])
    assert_array_equal(coda.raftery_lewis(x).total, [3765, 23948, 4894, 4976])


@pytest.mark.parametrize(
    "x",
    [np.ones(N), np.where(T == 7, nan, X[0]), np.where(T == 7, np.inf, X[0])],
    ids=["flat", "NaN", "infinite"],
)
def test_degenerate_draws_give_no_answer(x):
    assert np.isnan(coda.geweke(x))
    assert not coda.heidelberger_welch(x).stationary
    assert np.isnan(coda.raftery_lewis(x).total)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: coda.raftery_lewis(X[:, :1000]), "at least 3,746 draws"),
        (lambda: coda.raftery_lewis(X, q=2.5), "q must lie between 0 and 1"),
        (lambda: coda.geweke(X, 0.6, 0.5), "overlap"),
        (lambda: coda.heidelberger_welch(["a", "b"]), "Expected real numbers"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(chainstop.ChainstopError, match=message):
        call()
