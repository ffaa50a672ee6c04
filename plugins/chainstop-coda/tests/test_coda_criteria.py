"""The criteria, found through the installed entry point."""

from importlib.metadata import version

import chainstop_coda as coda
import numpy as np
import pytest
from scipy.stats import norm

import chainstop
from chainstop import testing

CATCHES = {
    "maxGeweke": ["drifting", "stuck"],
    "minHeidelbergerWelch": ["drifting", "stuck"],
    "minRafteryLewis": ["slow"],
    "minSpectralESS": ["slow"],
}


def result(x, name, setting=True):
    return chainstop.check(x, criteria=[name], consecutive=1, **{name: setting}).criteria[name]


def test_installed_but_off_until_named():
    report = chainstop.check(testing.ar1())
    assert report.plugins["chainstop-coda"] == version("chainstop-coda")
    assert not CATCHES.keys() & report.criteria.keys()


@pytest.mark.parametrize(("name", "faults"), CATCHES.items())
def test_the_contract(name, faults):
    audit = testing.check_criterion(name, catches=faults, draws=4000)
    for case in ("tiny_scale", "large_offset"):
        assert audit.values[case] == pytest.approx(audit.values["ar1"], rel=1e-4)


def test_geweke_is_corrected_for_every_chain_and_scalar():
    x = testing.ar1(4, 1000, (25,))
    z = abs(coda.geweke(x))
    found = result(x, "maxGeweke")
    assert found.value == pytest.approx(norm.isf((1 - (1 - 2 * norm.sf(z.max())) ** 100) / 2))
    assert found.worst == f"x[{z.max(axis=0).argmax()}]"


@pytest.mark.slow
def test_a_healthy_model_of_500_parameters_stops_and_one_drifting_parameter_prevents_it():
    x = testing.ar1(4, 3000, (500,), tau=1.5)
    assert abs(coda.geweke(x)).max() > 3, "uncorrected, this run would fail"
    names = ["maxGeweke", "minHeidelbergerWelch"]
    assert chainstop.replay(x, criteria=names, every=500, consecutive=2).converged
    x[..., 123] = testing.drifting(4, 3000, drift=1)
    report = chainstop.check(x, criteria=names, consecutive=1)
    assert [(r.passed, r.worst) for r in report.criteria.values()] == [(False, "x[123]")] * 2


def test_a_transient_that_coda_would_drop_still_blocks_the_stop():
    x = testing.ar1(1, 2000) + 4 * np.exp(-np.arange(2000) / 60)
    assert coda.heidelberger_welch(x).stationary.all()
    assert not result(x, "minHeidelbergerWelch").passed
    assert result(x[:, 400:], "minHeidelbergerWelch").passed


def test_raftery_lewis_adds_up_chains_that_are_each_too_short():
    assert not result(testing.ar1(4, 900, tau=1), "minRafteryLewis").passed
    assert result(testing.ar1(4, 1200, tau=1), "minRafteryLewis").passed


def test_raftery_lewis_takes_codas_options():
    x = testing.ar1(1, 3000)
    options = {"q": 0.5, "r": 0.02, "s": 0.9}
    asked = coda.raftery_lewis(x[0], **options)
    expected = (3000 - asked.burn) / (asked.total - asked.burn)
    assert result(x, "minRafteryLewis", options).value == pytest.approx(expected)
    with pytest.raises(chainstop.ChainstopError, match="no option 'p'"):
        result(x, "minRafteryLewis", {"p": 0.5})
    with pytest.raises(chainstop.ChainstopError, match="r must lie between"):
        result(x, "minRafteryLewis", {"r": 0})


def test_raftery_lewis_can_pass_an_indicator_that_is_nearly_always_true():
    assert result(testing.ar1(4, 3000, tau=1) > -2.3, "minRafteryLewis").passed
