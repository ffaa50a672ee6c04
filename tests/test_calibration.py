"""A quick, seeded part of the calibration study. docs/trust.md has the whole."""

import numpy as np
import pytest
from calibration import tables
from calibration.broken import BROKEN, broken_trial
from calibration.rules import Halt, chainstop_rule, emcee_tutorial, zeus_callback
from calibration.saved import passes
from calibration.study import score, stream_of, trial
from calibration.targets import TARGETS
from emcee.autocorr import integrated_time
from zeus.callbacks import AutocorrelationCallback

TARGET = {target.name: target for target in TARGETS}


def trials(name, runs, *rules):
    return [trial(TARGET[name], run, ["chainstop", *rules]) for run in range(runs)]


def test_easy_targets_stop_with_the_right_answer_near_their_forecast():
    easy = [
        *trials("AR(1), τ=0.3, 10 parameters", 10),
        *trials("AR(1), τ=10, 1 parameter", 12),
        *trials("Bivariate Gibbs", 12),
        *trials("emcee, curved, 100 sd away", 1),
    ]
    stops = tables.stops(easy, "chainstop")
    assert len(stops) == len(easy)
    assert not any(stop.false for stop in stops)
    assert np.mean([stop.covered for stop in stops]) > 0.88
    assert np.mean([0.5 <= run.forecast <= 2 for run in easy]) >= 0.8
    assert not any(any(run.alarms) for run in easy)


@pytest.mark.parametrize(
    ("name", "fooled"),
    [
        ("Mixture, 1 chain", "stan"),
        ("Mixture, 2 chains", "zeus"),
        ("Slow drift", "radvel"),
        ("Unequal scales", "radvel"),
        ("Label switching", "fixed"),
        ("emcee, a stranded walker", "fixed"),
    ],
)
def test_treacherous_targets_fool_another_rule_and_not_ours(name, fooled):
    runs = trials(name, 1 if name.startswith("emcee") else 6, fooled)
    assert tables.false_stops(runs, fooled)[0] > 0
    assert not [stop for stop in tables.stops(runs, "chainstop") if stop.false and not stop.blind]


@pytest.mark.parametrize(
    ("name", "run", "criterion"),
    [("Slow drift", 0, "maxDrift"), ("Cauchy, by Metropolis", 28, "maxTailError")],
)
def test_each_added_default_prevents_a_false_stop(name, run, criterion):
    stream, truth = stream_of(TARGET[name], run), TARGET[name].truth()
    assert score(stream, chainstop_rule(stream, **{criterion: False}), truth).false
    halt = chainstop_rule(stream)
    assert halt is None or not score(stream, halt, truth).false


def test_walkers_stop_within_70_tau():
    assert np.median([run.in_tau for run in trials("emcee, Gaussian, near", 3)]) < 70


@pytest.mark.parametrize(
    "name",
    [
        "posteriordb's reference draws, 10×1,000",
        "posteriordb's reference draws, 4×1,000",
        "Independent, 4×1,000×10",
    ],
)
def test_healthy_saved_runs_pass(name, request):
    if name.startswith("posteriordb"):
        request.getfixturevalue("data_dir")
    assert np.mean(passes(name, ("chainstop",))["chainstop"]) >= 0.97


@pytest.mark.parametrize("name", BROKEN)
def test_broken_runs_are_noticed_and_given_up(name):
    for run in range(4):
        warned = broken_trial(name, run)
        assert all(warned.noticed)
        assert warned.gave_up <= 1000


def test_the_studys_emcee_rule_is_the_tutorials():
    stream, previous = stream_of(TARGET["Bivariate Gibbs"], 0), np.inf
    for n in range(100, 10_000, 100):
        tau = integrated_time(stream.values(0, n).swapaxes(0, 1), tol=0)
        if np.all(tau * 100 < n) and np.all(abs(previous - tau) / tau < 0.01):
            break
        previous = tau
    assert emcee_tutorial(stream) == Halt(int(2 * tau.max()), n)


def test_the_studys_zeus_rule_is_its_callback():
    stream, callback = stream_of(TARGET["AR(1), τ=10, 10 parameters"], 0), AutocorrelationCallback()
    lengths = range(100, 10_000, 100)
    stop = next(n for n in lengths if callback(n, stream.values(0, n).swapaxes(0, 1), None))
    assert zeus_callback(stream).total == stop
