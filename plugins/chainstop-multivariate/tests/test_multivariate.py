"""The functions against their definitions, and the criteria through the installed entry point."""

from importlib.metadata import version

import numpy as np
import pytest
import xarray as xr
from chainstop_multivariate import min_ess, multi_ess, r_minus_1

import chainstop
from chainstop import testing

MIXING = np.array([[1, 0.9, 0], [0, 0.4, -2], [0, 0, 3]])
X = testing.ar1(4, 900, (3,)) @ MIXING


def result(x, name, setting=True):
    return chainstop.check(x, criteria=[name], consecutive=1, **{name: setting}).criteria[name]


def test_min_ess_has_the_published_values():
    assert [round(min_ess(p)) for p in (1, 2)] == [6146, 7529]
    assert min_ess(1, alpha=0.1, epsilon=0.1) == pytest.approx(4 * 1.6448536**2 / 0.01)
    # The limit in many dimensions is 2πe/ε².
    assert min_ess(10**7) == pytest.approx(2 * np.pi * np.e / 0.05**2, rel=1e-3)


def test_multi_ess_is_its_definition():
    def batch_means(size):
        return size * np.cov(X.reshape(-1, size, 3).mean(axis=1).T)

    ratio = np.linalg.det(np.cov(X.reshape(-1, 3).T)) / np.linalg.det(
        2 * batch_means(30) - batch_means(10)
    )
    assert multi_ess(X, batch_size=30) == pytest.approx(3600 * ratio ** (1 / 3))
    assert multi_ess(X) == multi_ess(X, batch_size=30)


def test_multi_ess_recovers_the_geometric_mean_of_the_autocorrelation_times():
    x = np.stack([testing.ar1(8, 40_000, tau=tau, seed=tau) for tau in (1, 8, 27)], axis=-1)
    assert multi_ess(x @ MIXING) == pytest.approx(320_000 / 6, rel=0.08)


def test_many_short_walkers_are_not_flattered():
    """Batches of √n draws would be shorter than τ here, and give nearly twice the truth."""
    assert multi_ess(testing.ar1(200, 1500, (2,), tau=60)) == pytest.approx(5000, rel=0.15)


def test_r_minus_1_is_its_definition():
    within = np.mean([np.cov(chain.T) for chain in X], axis=0)
    between = np.cov(X.mean(axis=1).T)
    expected = np.linalg.eigvals(np.linalg.solve(within, between)).real.max()
    assert r_minus_1(X) == pytest.approx(expected)
    assert r_minus_1(X.reshape(1, 3600, 3)) == pytest.approx(expected)
    assert r_minus_1(X.reshape(8, 450, 3), ensemble=list("aabbccdd")) == pytest.approx(expected)


def test_r_minus_1_sees_a_disagreement_that_no_single_parameter_shows():
    along, across = np.moveaxis(testing.ar1(4, 3000, (2,)), -1, 0)
    across[0] += 3
    x = np.stack([along + 0.01 * across, along - 0.01 * across], axis=-1)
    report = chainstop.check(x, maxRminus1=True)
    assert [name for name, r in report.criteria.items() if not r.passed] == ["maxRminus1"]
    assert report.criteria["maxRminus1"].value == pytest.approx(9 / 4, rel=0.1)


def test_the_criterion_compares_ensembles():
    x = testing.ar1(8, 400)
    ensemble = np.repeat([0, 1], 4)
    data = xr.Dataset({"x": (("chain", "draw"), x)}, {"ensemble": ("chain", ensemble)})
    assert result(data, "maxRminus1").value == pytest.approx(r_minus_1(x.reshape(2, 1600)))


@pytest.mark.parametrize("function", [multi_ess, r_minus_1])
@pytest.mark.parametrize(
    "changed",
    [
        np.dstack([X, X[..., 0] - 2 * X[..., 1], X[..., 2]]),
        np.dstack([X, np.ones((4, 900)), np.sin(X[..., 0]) ** 2 + np.cos(X[..., 0]) ** 2]),
        (np.dstack([X, X.sum(axis=-1)]) + 1000).astype(np.float32),
        np.dstack([X, X.sum(axis=-1)]) * [1e-12, 1, 1e9, 1] + [0, 2.45e6, 0, 0],
    ],
    ids=["deterministics", "constants", "single precision", "units"],
)
def test_what_adds_no_information_changes_nothing(function, changed):
    assert function(changed) == pytest.approx(function(X), rel=1e-3)


@pytest.mark.parametrize("function", [multi_ess, r_minus_1])
@pytest.mark.parametrize(
    "x", [testing.constant(), np.where(X > 9, np.nan, X), X[:, :1], X[:, :0], X[..., :0]]
)
def test_degenerate_draws_give_nan(function, x):
    assert np.isnan(function(x))


def test_chains_frozen_apart_never_pass():
    x = np.dstack([X, np.repeat(np.arange(4.0), 900).reshape(4, 900)])
    assert r_minus_1(x) > 1e10


def test_installed_but_off_until_named():
    report = chainstop.check(X)
    assert report.plugins["chainstop-multivariate"] == version("chainstop-multivariate")
    assert not {"minMultiESS", "maxRminus1"} & report.criteria.keys()


@pytest.mark.parametrize(
    ("name", "faults"),
    [("minMultiESS", ["slow"]), ("maxRminus1", ["split_modes", "stuck", "slow"])],
)
def test_the_contract(name, faults):
    testing.check_criterion(name, catches=faults)


def test_min_multi_ess_stops_near_the_length_that_theory_gives():
    report = chainstop.replay(testing.ar1(4, 9000, (2,)), criteria=["minMultiESS"], every=100)
    assert report.converged
    assert report.draws == pytest.approx(7529 * 3 / 4 + 400, rel=0.2)


def test_min_multi_ess_takes_alpha_and_epsilon():
    found = result(X, "minMultiESS", {"epsilon": 0.2, "alpha": 0.1})
    assert found.value == pytest.approx(multi_ess(X) / min_ess(3, 0.1, 0.2))
    assert found.passed
    with pytest.raises(chainstop.ChainstopError, match="no option 'eps'"):
        result(X, "minMultiESS", {"eps": 0.2})
    with pytest.raises(chainstop.ChainstopError, match="epsilon must lie between"):
        result(X, "minMultiESS", {"epsilon": 5})


def test_too_few_batches_for_the_dimension_cannot_pass():
    x = testing.ar1(4, 300, (100,), tau=1)
    assert not result(x, "minMultiESS", {"epsilon": 0.5}).passed


@pytest.mark.slow
def test_a_healthy_model_of_500_parameters_can_stop():
    x = np.random.default_rng(0).standard_normal((4, 7600, 500), dtype=np.float32)
    assert (found := multi_ess(x)) == pytest.approx(30_400, rel=0.15)
    assert found > min_ess(500)


def test_a_healthy_r_minus_1_is_as_the_docs_predict():
    """It falls as 1/n, so this is what lets a model of 500 parameters stop in the end."""
    x = np.random.default_rng(0).standard_normal((4, 2000, 500))
    assert r_minus_1(x) == pytest.approx((500**0.5 + 3**0.5) ** 2 / (3 * 2000), rel=0.15)
