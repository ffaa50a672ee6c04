"""`attach`, where the variables were edited after sampling. Bambi itself is in tests/libraries."""

import numpy as np
import pytest
from pymc_cases import LOOSE, LOOSE_STOP, NEVER, convergence_warnings

import chainstop
from chainstop.draws.convert import group_of
from chainstop.draws.idata import set_group


def edited(idata, edit):
    set_group(idata, "posterior", edit(group_of(idata, "posterior")))
    return idata


@pytest.mark.parametrize(
    "edit",
    [
        lambda p: p.assign(scale=p["scale"] + 100),
        lambda p: p.drop_vars("x"),
        lambda p: p.assign(total=p["x"].sum("site")),
        lambda p: (2 * p).rename(x="a", scale="b", scaled="c"),
    ],
    ids=["shifted", "dropped", "added", "all_changed"],
)
@pytest.mark.parametrize("burn", [0, 25])
def test_the_report_is_on_the_variables_that_the_user_has(nuts, edit, burn):
    stop = chainstop.Stop(**LOOSE, burn=burn)
    idata = stop.attach(stop.attach(edited(nuts.sample(stop), edit)))
    report = chainstop.Report.from_idata(idata)
    assert report == stop.report
    assert (report.converged, report.stopped_by) == (True, "criteria")
    assert (report.burn, report.draws) == (burn, LOOSE_STOP)
    means = group_of(idata, "posterior").mean(("chain", "draw"))
    expected = np.concatenate([mean.values.ravel() for mean in means.data_vars.values()])
    np.testing.assert_allclose(report.parameters["mean"], expected)
    assert {label.partition("[")[0] for label in report.parameters.index} == set(means.data_vars)

    nuts.sample(stop)
    assert stop.report != report


def test_a_new_variable_that_has_not_converged_is_not_passed(nuts):
    stop = chainstop.Stop(**{**LOOSE, "criteria": ["minAfactor", "maxRhat"]}, maxRhat=1.3)
    idata = edited(nuts.sample(stop), lambda p: p.assign(apart=p["scale"] + 10 * p["chain"]))
    assert stop.report.converged
    with pytest.warns(chainstop.ConvergenceWarning, match="apart"):
        stop.attach(idata)
    assert not stop.report.converged
    assert not chainstop.Report.from_idata(idata).converged


def test_dropping_what_failed_does_not_make_a_pass(nuts):
    def variables(idata):
        return len(idata["posterior"].data_vars)

    few = chainstop.Criterion("few", measure=variables, below=3, consecutive=1)
    stop = chainstop.Stop(criteria=[few], every=20)
    with convergence_warnings():
        idata = edited(nuts.sample(stop, 60), lambda p: p.drop_vars("x"))
    assert chainstop.check(idata, criteria=[few], every=20).converged
    assert not chainstop.Report.from_idata(stop.attach(idata)).converged


def test_a_selection_that_no_longer_matches_keeps_the_runs_report(nuts):
    stop = chainstop.Stop(**NEVER, var_names="scale")
    with convergence_warnings():
        idata = stop.attach(edited(nuts.sample(stop, 60), lambda p: p.drop_vars("scale")))
    report = chainstop.Report.from_idata(idata)
    assert list(report.parameters.index) == ["scale"]
    assert any("as they were sampled" in warning for warning in report.warnings)


def test_a_refusal_speaks_only_of_what_may_have_happened(nuts):
    stop = chainstop.Stop(**LOOSE)
    with pytest.raises(chainstop.ChainstopError, match="whole run") as raised:
        stop.attach(nuts.sample(stop).isel(draw=slice(5, None)))
    assert "DEMetropolis" not in str(raised.value)


def test_a_stop_shows_its_report_and_holds_the_draws_that_it_describes(nuts):
    stop = chainstop.Stop(**LOOSE, burn=25)
    with pytest.raises(chainstop.ChainstopError, match="holds no draws"):
        _ = stop.idata
    idata = nuts.sample(stop)
    assert (repr(stop), stop._repr_html_()) == (repr(stop.report), stop.report._repr_html_())
    np.testing.assert_array_equal(stop.idata["posterior"]["x"], idata["posterior"]["x"][:, 25:])
    assert stop.attach(edited(idata, lambda p: p.drop_vars("x"))) is stop.idata
    nuts.sample(stop)
    assert "x" in stop.idata["posterior"]
