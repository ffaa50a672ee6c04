"""A quick, seeded part of the calibration study. docs/trust.md has the whole."""

from dataclasses import replace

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


def trials(name, runs, *rules, cap=4000):
    target = replace(TARGET[name], cap=cap)
    return [trial(target, run, ["chainstop", *rules]) for run in range(runs)]


def test_healthy_targets_stop_with_the_right_answer_near_their_forecast():
    healthy = [
        *trials("AR(1), τ=0.3, 10 parameters", 3),
        *trials("Bivariate Gibbs", 3),
        *trials("Log-normal, τ=1.5, 3 parameters", 3),
        *trials("Counts, τ=5, 5 parameters", 1),
        *trials("emcee, curved, 100 sd away", 1),
    ]
    stops = tables.stops(healthy, "chainstop")
    assert len(stops) == len(healthy)
    assert not any(stop.false for stop in stops)
    assert np.mean([stop.covered for stop in stops]) > 0.88
    assert np.mean([0.5 <= run.forecast <= 2 for run in healthy]) >= 0.8
    assert not any(any(run.alarms) for run in healthy)
    assert healthy[-1].in_tau < 70


@pytest.mark.parametrize(
    ("name", "runs", "fooled"),
    [
        ("Mixture, 1 chain", 3, "zeus"),
        ("Slow drift", 2, "stan"),
        ("Unequal scales", 2, "radvel"),
        ("Label switching", 3, "fixed"),
        ("Growing spread", 2, "lean"),
        ("emcee, a stranded walker", 1, "fixed"),
    ],
)
def test_traps_fool_another_rule_and_not_ours(name, runs, fooled):
    found = trials(name, runs, fooled, cap=3000)
    assert tables.false_stops(found, fooled)[0] > 0
    assert not [stop for stop in tables.stops(found, "chainstop") if stop.false and not stop.blind]


def test_a_slow_drift_stops_falsely_without_max_drift():
    stream, truth = stream_of(TARGET["Slow drift"], 0), TARGET["Slow drift"].truth()
    assert score(stream, chainstop_rule(stream, maxDrift=False), truth).false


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
    for run in range(2):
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
