"""A checkpoint or a resumed run is judged under the settings that are given now, and says so."""

import re

import pymc as pm
import pytest
from pymc_cases import LOOSE, NEVER

import chainstop
from chainstop import Criterion, Report

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


def report_of(case, **options):
    return Report.from_idata(case.until_converged(**options))


def differences(report):
    return [warning for warning in report.warnings if "stored with these draws" in warning]


def test_a_finished_checkpoint_takes_the_setting_that_its_message_advises(exact, path):
    first = report_of(exact, draws=450, checkpoint=path)
    assert "min_draws=0 lifts that floor" in first.message
    assert report_of(exact, draws=450, checkpoint=path, every=50, maxRhat=1.01) == first
    second = report_of(exact, draws=450, checkpoint=path, min_draws=0)
    assert (second.converged, second.settings) == (True, {"min_draws": 0})
    assert "says not converged under the default settings" in differences(second)[0]
    assert report_of(exact, draws=450, checkpoint=path) == first


def giving(value):
    return {"criteria": [Criterion("mine", lambda: value, below=1, consecutive=1)]}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (giving(2.0), giving(0.5)),
        (giving(0.5), giving(0.7)),
        ({"maxMCSE": {"x": {0.01: 0.05}}}, {"maxMCSE": {"x": 0.05}}),
        ({"maxArchange": {"tau_floor": 1}}, {}),
    ],
)
def test_no_verdict_or_value_comes_back_from_another_rule(exact, path, before, after):
    report_of(exact, draws=600, min_draws=600, checkpoint=path, **before)
    idata = exact.until_converged(draws=600, min_draws=600, checkpoint=path, **after)
    found, expected = Report.from_idata(idata), chainstop.check(idata, min_draws=600, **after)
    assert (found.converged, found.settings) == (True, expected.settings)
    for name, result in expected.criteria.items():
        assert found.criteria[name].value == pytest.approx(result.value)


def test_check_names_the_settings_of_a_finished_checkpoint(exact, path):
    assert report_of(exact, checkpoint=path, **LOOSE).converged
    report = chainstop.check(path)
    assert not report.converged
    assert "says converged under every=20, criteria=['minAfactor']" in differences(report)[0]
    assert not differences(chainstop.check(path, **LOOSE))


@pytest.mark.parametrize("way", ["resume", "checkpoint"])
def test_a_run_that_goes_on_under_other_settings_says_so_at_once(exact, path, way, caplog):
    idata = exact.until_converged(checkpoint=path, **LOOSE)
    source = {"resume": idata} if way == "resume" else {"checkpoint": path}
    report = report_of(exact, draws=200, **source, **NEVER)
    assert (report.converged, report.draws) == (False, 200)
    (warning,) = differences(report)
    assert re.search(r"minAfactor=1\b.* here under .*minAfactor=1000000000", warning)
    assert caplog.text.count("stored with these draws") == 1


def test_the_line_that_resumes_keeps_var_names_and_stores_every_variable():
    options = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with pm.Model() as model:
        pm.Deterministic("root", pm.Normal("x") ** 0.5)
        with chainstop.Stop(var_names="x", preset="stan"):
            idata = pm.sample(50, nuts_sampler="pymc", **options)
    line, block = re.search(r"run (.*) inside `(.*)`", Report.from_idata(idata).message).groups()
    names = {"chainstop": chainstop, "model": model, "idata": idata}
    exec(f"{block} {line}", names)
    report = Report.from_idata(names["idata"])
    assert (report.converged, report.unjudged) == (True, {"root": None})
    assert not differences(report)


@pytest.mark.parametrize("sampler", ["pymc", pytest.param("nutpie", marks=pytest.mark.order_last)])
def test_a_free_variable_that_was_not_stored_is_named(nuts, sampler):
    options = {"tune": 50, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    options |= {"model": nuts.model, "nuts_sampler": sampler, **LOOSE}
    assert Report.from_idata(chainstop.sample(**options)).unjudged == {}
    idata = chainstop.sample(var_names=["x"], **options)
    for report in (Report.from_idata(idata), chainstop.check(idata)):
        assert report.unjudged == {"scale": None}
        assert "not judged for scale" in report.methods()
