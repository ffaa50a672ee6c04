"""chainstop.testing: its chains hold their truth, and its check finds each kind of breach."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats as scipy_stats

import chainstop
from chainstop import Criterion, testing

GENERATORS = [
    testing.ar1,
    testing.constant,
    testing.drifting,
    testing.heavy_tails,
    testing.split_modes,
    testing.stuck,
    testing.unequal_scales,
]


@pytest.mark.parametrize("generate", GENERATORS)
def test_shapes_and_seeds(generate):
    assert generate().shape == (4, 1000)
    assert generate(2, 30, (3, 5)).shape == (2, 30, 3, 5)
    assert np.array_equal(generate(), generate())
    if generate is not testing.constant:
        assert not np.array_equal(generate(), generate(seed=1))
    with pytest.raises(chainstop.ChainstopError, match="draws must be a whole number"):
        generate(4, 0)


@pytest.mark.parametrize("tau", [1, 3, 20])
def test_ar1_has_its_tau_and_is_stationary_from_the_first_draw(tau):
    assert chainstop.stats.autocorr_time(testing.ar1(8, 20_000, tau=tau)) == pytest.approx(tau, 0.1)
    assert testing.ar1(20_000, 3, tau=tau).std(axis=0) == pytest.approx(1, rel=0.02)


def test_the_other_chains_hold_their_truth():
    assert scipy_stats.kstest(testing.heavy_tails(2000, 2)[:, 1], "cauchy").pvalue > 0.01
    assert testing.drifting(5000, 3, drift=8).mean(axis=0) == pytest.approx([0, 4, 8], abs=0.05)
    assert testing.split_modes(gap=9).mean(axis=1) == pytest.approx([0, 0, 9, 9], abs=0.2)
    assert testing.unequal_scales(ratio=5).std(axis=1) == pytest.approx([1, 1, 5, 5], rel=0.1)
    assert (np.ptp(testing.stuck(), axis=1) == 0).tolist() == [False, False, False, True]
    assert (testing.constant(value=2) == 2).all()


@pytest.mark.parametrize("generate", GENERATORS)
def test_the_default_rule_agrees_about_which_are_healthy(generate):
    healthy = generate in (testing.ar1, testing.heavy_tails)
    assert chainstop.check(generate(draws=3000)).converged == healthy


@pytest.mark.parametrize(
    ("name", "caught"),
    [
        ("minAfactor", {"drifting", "slow"}),
        ("maxGR", {"stuck", "split_modes", "slow"}),
        ("maxRhat", {"drifting", "stuck", "split_modes", "unequal_scales", "slow"}),
    ],
)
def test_it_shows_what_a_criterion_catches_by_itself(name, caught):
    audit = testing.check_criterion(name, draws=3000)
    assert set(audit.caught) == caught
    assert len({*audit.caught, *audit.missed}) == 7
    rows = {line.split()[0]: line.split()[-1] for line in str(audit).splitlines()}
    assert (rows["slow"], rows["divergences"], rows["ar1"]) == ("caught", "missed", "passes")


@pytest.mark.parametrize("name", ["maxArchange", "minTz", "minBulkESS", "minTailESS"])
def test_the_other_defaults_keep_the_contract(name):
    assert testing.check_criterion(name, draws=3000).criterion.name == name


def centres_in_place(stats):
    values = stats.values
    values -= values.mean()
    return 0.0


def writes_into_idata(idata):
    idata.posterior["mu"].values[0, 0] = 0
    return 0.0


def adds_a_variable(idata):
    idata.posterior["extra"] = 1.0
    return 0.0


def needs_two_chains(stats):
    return 0.0 * stats.values[1].mean()


def chokes_on_nan(stats):
    return 0.0 * int(stats.values.max())


CALLS = itertools.count()


@pytest.mark.parametrize(
    ("measure", "fields", "breach"),
    [
        (centres_in_place, {}, "alters its input"),
        (writes_into_idata, {}, "alters its input"),
        (adds_a_variable, {}, "alters its input"),
        (needs_two_chains, {}, "On 'one chain': it raised IndexError"),
        (chokes_on_nan, {}, "On 'NaN': it raised ValueError"),
        (lambda: 2.0, {}, r"fails healthy draws, with 2 \(needs < 1\)"),
        (lambda: "fine", {}, "returned str"),
        (lambda: next(CALLS) * 1e-9, {}, "for the same draws"),
        (lambda stats: stats.sd * len(stats.sd) / 9, {"separable": True}, "marked separable"),
        (
            lambda idata: float(np.max(0.1 / idata.posterior["theta"].values.std(axis=(0, 1)))),
            {},
            "On 'constant scalar': it fails healthy draws",
        ),
    ],
)
def test_each_breach_is_found(measure, fields, breach):
    with pytest.raises(testing.ContractError, match=breach) as caught:
        testing.check_criterion(Criterion("maxBad", measure, below=1, **fields), draws=60)
    assert isinstance(caught.value, AssertionError)
    assert str(caught.value).startswith("maxBad breaks the contract.")


def test_a_crash_keeps_its_traceback():
    with pytest.raises(testing.ContractError) as caught:
        testing.check_criterion(Criterion("maxBad", needs_two_chains, below=1), draws=60)
    assert isinstance(caught.value.__cause__, IndexError)


def test_a_refusal_is_allowed_on_degenerate_runs_but_not_on_healthy_ones():
    assert testing.check_criterion("maxNestedRhat", draws=1000, ensembles=2).caught
    with pytest.raises(testing.ContractError, match="it compares ensembles"):
        testing.check_criterion("maxNestedRhat", draws=1000)


def test_a_fault_that_must_be_caught():
    with pytest.raises(testing.ContractError, match="On 'drifting': it misses the fault"):
        testing.check_criterion("maxGR", catches="drifting", draws=1000)
    with pytest.raises(chainstop.ChainstopError, match="Did you mean 'drifting'"):
        testing.check_criterion("maxGR", catches=["drift"])


def test_a_criterion_of_a_plugin_that_is_not_installed():
    class Plugin:
        @chainstop.hookimpl
        def chainstop_criteria(self):
            return [Criterion("maxTau", lambda stats: stats.tau, below=10, default=False)]

    assert "slow" in testing.check_criterion("max_tau", plugins=[Plugin()], draws=1000).caught


@pytest.mark.slow
def test_it_needs_no_test_framework():
    code = (
        "import sys, chainstop; chainstop.testing.check_criterion('maxGR', draws=1000);"
        "assert 'pytest' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
