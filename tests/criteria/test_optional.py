"""The built-in criteria that are off until named, and the statistics behind them."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1
from emcee.autocorr import auto_window, function_1d
from numpy.testing import assert_allclose

import chainstop
from chainstop import testing
from chainstop.stats.ess import ess_quantile, mcse_quantile
from chainstop.stats.rank import rhat_nested

OPTIONAL = ["maxMCSE", "maxTauGrowth", "maxNestedRhat", "maxDivergences", "minBFMI"]
DRAWS = {"mu": 10 * ar1(seed=1), "beta": ar1(shape=(2, 2), seed=2) * [[1, 2], [3, 4]]}


def judged(data, name, setting=True):
    return chainstop.check(data, criteria=[name], consecutive=1, **{name: setting})


def result(data, name, setting=True):
    return judged(data, name, setting).criteria[name]


def in_ensembles(x, ensemble):
    dims = ("chain", "draw", "k")[: x.ndim]
    return xr.Dataset({"x": (dims, x)}, {"ensemble": ("chain", ensemble)})


def with_statistics(**statistics):
    return {"posterior": {"x": ar1()}, "sample_stats": statistics}


@pytest.fixture(scope="module")
def centered_eight(data_dir):
    with xr.open_datatree(data_dir / "netcdf" / "pymc4_2022_centered_eight.nc") as tree:
        return tree.load()


def test_off_until_named():
    assert not set(OPTIONAL) & set(chainstop.check(DRAWS).criteria)
    report = chainstop.check(DRAWS, max_mcse=0.2)
    assert report.criteria["maxMCSE"].threshold == 0.2
    assert "maxRhat" in report.criteria


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("maxMCSE", ["slow", "split_modes"]),
        ("maxTauGrowth", ["slow", "drifting"]),
        ("maxNestedRhat", ["split_modes", "unequal_scales"]),
        ("maxDivergences", ["divergences"]),
        ("minBFMI", ["low_bfmi"]),
    ],
)
def test_the_contract(name, faults):
    audit = testing.check_criterion(name, catches=faults, draws=2000, ensembles=2)
    for case in ("tiny_scale", "large_offset"):
        assert audit.values[case] == pytest.approx(audit.values["ar1"], rel=1e-3)


class TestQuantiles:
    @pytest.mark.parametrize("percent", [1, 10, 30])
    def test_against_r_posterior(self, data_dir, percent):
        folder = data_dir / "cmdstan" / "blocker"
        reference = pd.read_csv(folder / "reference_posterior.csv", index_col=0)
        chains = [pd.read_csv(folder / f"blocker.{i}.csv", comment="#") for i in (1, 2)]
        x = np.array([chain.iloc[:, -len(reference) :] for chain in chains])
        for function in (ess_quantile, mcse_quantile):
            expected = reference[f"{function.__name__}{percent:02}"]
            assert_allclose(function(x, percent / 100), expected, rtol=1e-6)

    @pytest.mark.parametrize("prob", [0.025, 0.5, 0.9])
    @pytest.mark.parametrize("x", [ar1(draws=301, phi=0.8), ar1(3).round(1)], ids=["odd", "ties"])
    def test_against_arviz(self, x, prob):
        data = xr.Dataset({"x": (("chain", "draw"), x)})
        expected = az.mcse(data, method="quantile", prob=prob)["x"].item()
        assert mcse_quantile(x, prob) == pytest.approx(expected, rel=1e-6)

    def test_degenerate_draws(self):
        x = ar1(shape=(3,))
        x[0, 5, 0], x[1, 7, 1] = np.nan, np.inf
        assert np.isnan(mcse_quantile(x, 0.5)).tolist() == [True, True, False]
        assert np.isnan(mcse_quantile(x[:, :3], 0.5)).all()

    @pytest.mark.parametrize("prob", [0, 1, 97.5, "median", np.nan])
    def test_a_bad_probability(self, prob):
        with pytest.raises(chainstop.ChainstopError, match="between 0 and 1"):
            mcse_quantile(ar1(), prob)


class TestMaxMCSE:
    def test_a_number_is_relative_to_the_sd(self, data_dir):
        files = [data_dir / "cmdstan" / "bern" / f"bern{i}.csv" for i in range(1, 5)]
        theta = np.array([pd.read_csv(file, comment="#")["theta"] for file in files])
        # R posterior gives an MCSE of 0.003234.
        found = result({"theta": theta}, "maxMCSE")
        assert found.value == pytest.approx(0.003234 / theta.std(ddof=1), rel=1e-3)
        assert found.passed
        assert not result({"theta": theta}, "maxMCSE", 0.02).passed

    @pytest.mark.parametrize(
        ("name", "worst", "at"),
        [
            ("beta", "beta[1, 1]", (1, 1)),
            ("beta[0, 1]", "beta[0, 1]", (0, 1)),
            ("beta[1,0]", "beta[1, 0]", (1, 0)),
        ],
    )
    def test_a_dict_is_absolute_and_judges_only_what_it_names(self, name, worst, at):
        found = result(DRAWS, "maxMCSE", {name: 0.15})
        assert found.value == pytest.approx(chainstop.stats.mcse_mean(DRAWS["beta"])[at])
        assert (found.worst, found.threshold, found.passed) == (worst, 0.15, True)
        assert not result(DRAWS, "maxMCSE", {"mu": 0.15}).passed

    def test_unequal_limits_give_multiples_of_each(self):
        found = result(DRAWS, "maxMCSE", {"mu": 1, "beta[0, 0]": 0.01})
        assert found.value == pytest.approx(100 * chainstop.stats.mcse_mean(DRAWS["beta"])[0, 0])
        assert (found.worst, found.threshold, found.passed) == ("beta[0, 0]", 1, False)

    @pytest.mark.parametrize("key", [0.975, "0.975"])
    def test_quantiles(self, key):
        found = result(DRAWS, "maxMCSE", {"mu": {"mean": 0.4, key: 0.4}})
        assert found.value == pytest.approx(mcse_quantile(DRAWS["mu"], 0.975))
        assert not found.passed
        assert result(DRAWS, "maxMCSE", {"mu": {"mean": 0.4}}).passed

    def test_a_star_is_every_scalar_in_its_own_sd(self):
        assert result(DRAWS, "maxMCSE", {"*": 0.05}) == result(DRAWS, "maxMCSE", 0.05)
        x = DRAWS["beta"]
        expected = (mcse_quantile(x, 0.1) / x.std(axis=(0, 1), ddof=1)).max()
        assert result(x, "maxMCSE", {"*": {0.1: 1}}).value == pytest.approx(expected)

    def test_a_run_stops_when_the_mean_is_that_precise(self):
        x = {"mu": 2 * ar1(draws=6000)}
        settings = {"criteria": ["maxMCSE"], "maxMCSE": {"mu": 0.03}}
        expected = 3 * (2 / 0.03) ** 2 / 4 + 200
        assert chainstop.replay(x, **settings).draws == pytest.approx(expected, rel=0.15)
        early = chainstop.check({"mu": x["mu"][:, :1000]}, **settings)
        assert early.draws_needed == pytest.approx(expected, rel=0.25)

    @pytest.mark.parametrize(
        ("limits", "settings", "hint"),
        [
            ({"mu": 9, "betta": 9}, {}, "Did you mean 'beta'"),
            ({"beta[2, 0]": 9}, {}, "'beta[2, 0]' is not a variable"),
            ({"mu": 9}, {"var_names": "beta"}, "left out by var_names"),
            ({"fixed": 9}, {}, "may be constant"),
        ],
    )
    @pytest.mark.parametrize("judge", [chainstop.check, chainstop.replay])
    def test_a_name_that_matches_nothing_never_passes(self, judge, limits, settings, hint):
        report = judge({**DRAWS, "fixed": testing.constant()}, maxMCSE=limits, **settings)
        assert report.status == "undetermined"
        assert any(hint in warning for warning in report.warnings)

    @pytest.mark.parametrize(
        ("limits", "message"),
        [
            ({}, "no limits"),
            ({"mu": 0}, "positive number"),
            ({"mu": True}, "positive number"),
            ({"mu": {}}, "positive number"),
            ({"mu": {97.5: 1}}, "between 0 and 1"),
            ({"mu": {"median": 1}}, "'mean' or a probability"),
            ({0.5: 0.1}, "keys are names"),
        ],
    )
    def test_bad_limits_are_refused_before_any_sampling(self, limits, message):
        with pytest.raises(chainstop.ChainstopError, match=message):
            chainstop.Monitor(maxMCSE=limits)


class TestMaxTauGrowth:
    def test_against_emcee(self):
        def tau_and_window(x):
            taus = 2 * np.cumsum(np.mean([function_1d(chain) for chain in x], axis=0)) - 1
            window = auto_window(taus, 5)
            return taus[window], window

        x = ar1(draws=2001, phi=0.8)
        (tau, window), (half, _) = tau_and_window(x), tau_and_window(x[:, :1000])
        error = tau * np.sqrt(2 * (2 * window + 1) / x.size)
        assert result(x, "maxTauGrowth").value == pytest.approx((tau - half) / error)

    def test_it_sees_a_slow_component_that_radvels_criteria_pass(self):
        x = ar1(32, 4000, seed=1) + 0.3 * ar1(32, 4000, phi=0.998, seed=2)
        report = chainstop.check(x, criteria=["minAfactor", "maxArchange", "maxTauGrowth"])
        assert [r.passed for r in report.criteria.values()] == [True, True, False]

    @pytest.mark.parametrize("seed", range(4))
    def test_a_random_walk_never_passes(self, seed):
        assert not result(ar1(phi=0, seed=seed).cumsum(axis=1), "maxTauGrowth").passed

    def test_a_large_healthy_model_stops(self):
        report = chainstop.replay(ar1(draws=400, shape=(500,)), criteria=["maxTauGrowth"])
        assert report.converged

    def test_looking_back_does_not_disturb_the_other_criteria(self):
        x = ar1(draws=5000, shape=(3,), phi=0.7)
        plain, looking = chainstop.replay(x), chainstop.replay(x, maxTauGrowth=100)
        assert plain.converged
        assert looking.draws == plain.draws
        assert_allclose(looking.history["minAfactor"], plain.history["minAfactor"])


class TestMaxNestedRhat:
    ENSEMBLE = np.repeat([0, 1, 2], 4)

    @pytest.fixture
    def x(self):
        x = ar1(12, 201, (3,), phi=0.8, seed=5)
        x[:4, :, 1] += 0.5
        x[4:8, :, 2] *= 2
        return x

    def test_against_arviz(self, x):
        """ArviZ 0.23 has no nested R-hat. These are from arviz-stats' method="rank"."""
        expected = [1.0055892694616924, 1.0644810882939475, 1.0821543365478947]
        assert_allclose(rhat_nested(x, self.ENSEMBLE), expected)
        found = result(in_ensembles(x, self.ENSEMBLE), "maxNestedRhat")
        assert (found.value, found.worst) == (pytest.approx(expected[2]), "x[2]")
        assert not found.passed

    def test_order_names_and_sizes_of_superchains_are_free(self, x):
        order = np.random.default_rng(0).permutation(12)
        names = np.array(["c", "a", "b"])[self.ENSEMBLE]
        assert_allclose(rhat_nested(x[order], names[order]), rhat_nested(x, self.ENSEMBLE))
        assert (rhat_nested(x[3:], self.ENSEMBLE[3:])[1:] > 1.03).all()

    def test_many_short_chains_pass_where_rhat_cannot(self):
        data = in_ensembles(ar1(512, 10, phi=0.9), np.arange(512) % 2)
        report = chainstop.check(data, criteria=["maxNestedRhat", "maxRhat"], consecutive=1)
        assert [r.passed for r in report.criteria.values()] == [True, False]

    def test_degenerate_draws(self, x):
        x[..., 0], x[3, 100, 1] = 1, np.nan
        assert np.isnan(rhat_nested(x, self.ENSEMBLE)).tolist() == [True, True, False]
        with pytest.raises(chainstop.ChainstopError, match="each of the 12 chains"):
            rhat_nested(x, [0, 1])
        with pytest.raises(chainstop.ChainstopError, match="at least two"):
            rhat_nested(x, np.zeros(12))


class TestHamiltonian:
    def test_divergences_of_a_real_run(self, centered_eight):
        assert result(centered_eight, "maxDivergences").value == 48 / 2000
        assert not result(centered_eight, "maxDivergences", 0.02).passed
        assert result(centered_eight, "maxDivergences", 0.03).passed

    def test_zero_means_none_among_the_kept_draws(self):
        diverging = np.zeros((4, 1000), dtype=bool)
        diverging[2, 10] = True
        data = with_statistics(diverging=diverging)
        assert not chainstop.check(
            data, criteria=["maxDivergences"], maxDivergences=0, burn=0
        ).converged
        assert chainstop.check(
            data, criteria=["maxDivergences"], maxDivergences=0, burn=50
        ).converged

    def test_bfmi_against_arviz(self, centered_eight):
        expected = np.ravel(az.bfmi(centered_eight["sample_stats"]["energy"].values))
        found = result(centered_eight, "minBFMI")
        assert found.value == pytest.approx(expected.min())
        assert (found.worst, found.passed) == (f"chain[{expected.argmin()}]", False)

    def test_statistics_of_several_samplers_in_turn(self):
        diverging = np.zeros((4, 1000, 2), dtype=bool)
        diverging[0, :8], diverging[1, :4, 1] = True, True
        energy = ar1(shape=(2,))
        energy[2, :, 1] = ar1(1, phi=0.95)
        data = with_statistics(diverging=diverging, energy=energy)
        assert result(data, "maxDivergences").value == 12 / 4000
        found = result(data, "minBFMI")
        assert (found.value, found.worst) == (pytest.approx(0.1, rel=0.4), "chain[2]")

    def test_unusable_statistics_never_pass(self):
        holed = np.where(np.arange(1000) == 3, np.nan, ar1())
        assert not result(with_statistics(energy=holed), "minBFMI").passed
        assert not result(with_statistics(energy=testing.constant()), "minBFMI").passed
        assert not result(with_statistics(diverging=0 * holed), "maxDivergences").passed


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("maxNestedRhat", ar1(), "this run has none"),
        ("maxNestedRhat", in_ensembles(ar1(), [0, 0, 0, 0]), "this run has only one"),
        ("maxDivergences", ar1(), "needs 'diverging' in sample_stats"),
        ("minBFMI", ar1(), "needs 'energy' in sample_stats"),
        ("minBFMI", with_statistics(lp=ar1(seed=1)), "needs 'energy' in sample_stats"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("judge", [chainstop.check, chainstop.replay])
def test_missing_input_fails_and_says_what_is_missing(judge, name, data, message):
    report = judge(data, **{name: True})
    assert report.status == "undetermined"
    assert name in report.message
    assert any(name in warning and message in warning for warning in report.warnings)
