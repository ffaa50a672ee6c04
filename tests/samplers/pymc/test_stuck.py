"""Free variables that stand still, told from those that are certain and from true constants."""

import numpy as np
import pymc as pm
import pytest
from pymc_cases import LOOSE, Case

import chainstop

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


@pytest.fixture(scope="module")
def case():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("fitted", x * np.array([1, np.nan]))
        total = pm.Poisson("total", 2)
        pm.Potential("pinned", pm.math.switch(pm.math.eq(total, 2), 0, -np.inf))
        sure = pm.Bernoulli("sure", 0.5, initval=0)
        labels = pm.Bernoulli("labels", 0.5, shape=2, initval=[0, 1])
        pm.Potential("evidence", 50 * (sure + labels.sum()))
        point = pm.DiracDelta("point", np.int64(3))
        steps = [pm.Metropolis([x, total, point]), pm.BinaryGibbsMetropolis([sure, labels])]
        return Case(model, pm.CompoundStep(steps))


def reports(case, cores, **settings):
    """The live report, and those of `replay` and `check` on what it returned."""
    settings = {**LOOSE, **settings}
    stop = chainstop.Stop(**settings)
    idata = case.sample(stop, 120, chains=2, cores=cores)
    stop.attach(idata)
    replayed = chainstop.replay(idata, **settings)
    assert replayed.draws == stop.report.draws
    return stop.report, replayed, chainstop.check(idata, **settings)


def test_a_count_that_never_left_its_start_is_not_mixing(case, cores):
    for report in reports(case, cores):
        assert report.status == "not_mixing"
        assert "The free variable total never moved" in report.message


def test_the_rest_pass_each_with_its_own_warning(case, cores):
    for report in reports(case, cores, var_names="~total"):
        assert report.converged
        constant, blank, settled, unmoved = report.warnings
        assert constant == "Skipped as constant: point."
        assert blank.endswith("NaN in every draw: fitted[1].")
        assert settled.endswith("as a sure indicator does: sure and labels[0].")
        assert "while other elements did: labels[1]." in unmoved
