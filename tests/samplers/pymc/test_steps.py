"""On one core the chains take turns, which no step method may notice."""

import threading

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc_cases import (
    LOOSE,
    LOOSE_STOP,
    Case,
    Exact,
    assert_first_draws,
    convergence_warnings,
    exact_case,
)

import chainstop


def continuous_steps():
    a, b = (pm.Normal(name, shape=2) for name in "ab")
    return [pm.Metropolis([a], tune_interval=10), pm.Slice([b])]


def discrete_steps():
    coin, flip = (pm.Bernoulli(name, 0.4, shape=2) for name in ("coin", "flip"))
    die = pm.Categorical("die", [0.2, 0.3, 0.5], shape=2)
    return [
        pm.BinaryGibbsMetropolis([coin]),
        pm.BinaryMetropolis([flip]),
        pm.CategoricalGibbsMetropolis([die]),
    ]


def steps_with_a_history():
    a, b = (pm.Normal(name, shape=2) for name in "ab")
    return [pm.DEMetropolisZ([a], S=np.ones(2), tune_interval=10), pm.HamiltonianMC([b])]


@pytest.mark.parametrize("build", [continuous_steps, discrete_steps, steps_with_a_history])
def test_the_other_step_methods(build):
    with pm.Model() as model:
        case = Case(model, pm.CompoundStep(build()))
    stop = chainstop.Stop(**LOOSE)
    idata, baseline = case.sample(stop, chains=3), case.sample(None, 90, chains=3)
    assert stop.report.converged
    for group in ("posterior", "sample_stats"):
        assert_first_draws(idata, baseline, 3, LOOSE_STOP, group)


@pytest.mark.filterwarnings("ignore:QuadPotentialFullAdapt is an experimental")
@pytest.mark.parametrize("init", ["auto", "jitter+adapt_diag_grad", "jitter+adapt_full"])
def test_pymcs_own_choice_of_step(nuts, init):
    options = {"model": nuts.model, "init": init, "tune": 130, "chains": 2, "cores": 1}
    options |= {"random_seed": 3, "progressbar": False, "compute_convergence_checks": False}
    stop = chainstop.Stop(**LOOSE)
    idata = pm.sample(500, callback=stop, **options)
    assert_first_draws(idata, pm.sample(70, nuts_sampler="pymc", **options), 2, LOOSE_STOP)


def test_each_chain_counts_its_own_divergences(nuts):
    """The count is not part of NUTS's sampling_state."""
    stop, fresh = chainstop.Stop(**LOOSE), nuts.step.sampling_state
    try:
        nuts.step.Emax = 0.3
        stats = Case(nuts.model, nuts.step).sample(stop)["sample_stats"]
    finally:
        nuts.step.sampling_state = fresh
    diverging = stats["diverging"].values
    assert diverging.any(axis=1).all()
    np.testing.assert_array_equal(stats["divergences"].values, diverging.cumsum(axis=1))
    assert any(f"{diverging.sum()} divergences" in text for text in stop.report.warnings)


class Undeclared(Exact):
    """An AR(1) chain whose memory lies in an attribute, a shared variable and a closure."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.memory, self.shared = [0.0], pytensor.shared(np.zeros(1))
        self.recall = lambda: self.memory[0] + self.shared.get_value()[0]
        self.lock = threading.Lock()

    def reset_tuning(self):
        self.memory[0] = 0.0
        self.shared.set_value(np.zeros(1))

    def draw(self):
        value = 0.3 * self.recall() + self.rng.normal()
        self.memory[0] = value
        self.shared.set_value(np.array([value]))
        return value


def test_state_that_a_step_does_not_declare():
    case = exact_case(Undeclared)
    assert_first_draws(case.sample(chainstop.Stop(**LOOSE)), case.baseline, 4, LOOSE_STOP)


def test_a_step_that_cannot_be_copied_is_left_to_pymc(exact):
    case, stop = exact_case(), chainstop.Stop(**LOOSE)
    case.step.ticks = (tick for tick in range(3))
    with convergence_warnings() as warned:
        idata = case.sample(stop, 100)
    assert_first_draws(idata, exact.baseline, 4, 100)
    [warning] = warned
    assert "copy of the step method" in warning
    assert stop.report.status == "undetermined"


def test_the_users_step_is_left_as_pymc_leaves_it(nuts):
    nuts.sample(None, LOOSE_STOP)
    expected, names = nuts.step.step_size, set(vars(nuts.step))
    nuts.sample(chainstop.Stop(**LOOSE))
    assert nuts.step.step_size == expected
    assert set(vars(nuts.step)) == names
