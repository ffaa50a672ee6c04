"""What must hold of the rule for any draws and settings."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from chains import ar1, phi_for
from hypothesis import given, settings
from hypothesis import strategies as st

from chainstop import Monitor, check, hookimpl, replay
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.draws import Draws
from chainstop.rule import making
from chainstop.rule.making import make_rule
from chainstop.rule.presets import PRESETS
from chainstop.rule.rule import Shape

OFFERED = {criterion.name: criterion for criterion in chainstop_criteria()}
DEFAULTS = [name for name, criterion in OFFERED.items() if criterion.default]
LENGTH = 2500

shapes = st.builds(Shape, st.integers(1, 100), st.booleans(), st.booleans())


@st.composite
def runs(draw):
    """Fast and slow chains, some with a slow drift and some with a transient to cut."""
    chains = draw(st.sampled_from([1, 2, 4, 4, 8, 16]))
    tau = draw(st.sampled_from([0.5, 1, 3, 8]))
    x = ar1(chains, LENGTH, phi=phi_for(tau), seed=draw(st.integers(0, 999)))
    height, decay = draw(st.sampled_from([(0, 1), (0, 1), (0.3, 1000), (30, 10)]))
    return Draws(
        {"x": x + height * np.exp(-np.arange(LENGTH) / decay)},
        ensemble=np.zeros(chains, int) if chains == 16 and draw(st.booleans()) else None,
        auto_burn=height > 1,
    )


def stop(run, **options):
    report = replay(run, **options)
    return report.burn + report.draws if report.converged else np.inf


def default_for(run):
    return {c.name: c for c in make_rule({}, OFFERED, Shape.of(run)).criteria}


def stricter(criterion, factor):
    if criterion.above is not None:
        return criterion.threshold * factor
    ideal = 1 if 1 < criterion.threshold < 1.5 else 0
    return ideal + (criterion.threshold - ideal) / factor


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULTS)
@settings(max_examples=8)
@given(runs(), st.floats(0.5, 1), st.floats(1, 4))
def test_a_stricter_threshold_never_stops_sooner(name, run, looser, tighter):
    criterion = default_for(run)[name]
    stops = [stop(run, **{name: stricter(criterion, factor)}) for factor in (looser, tighter)]
    assert stops[0] <= stop(run) <= stops[1]


@pytest.mark.slow
@given(runs(), st.sampled_from(DEFAULTS), st.integers(1, 4))
def test_a_longer_streak_never_stops_sooner(run, name, more):
    streak = default_for(run)[name].consecutive + more
    assert stop(run) <= stop(run, consecutive={name: streak}) <= stop(run, consecutive=9)


@pytest.mark.slow
@given(runs(), st.lists(st.integers(0, 2200), min_size=3, max_size=3))
def test_a_higher_min_draws_never_stops_sooner(run, floors):
    floor = make_rule({}, OFFERED, Shape.of(run)).least_live
    floors = sorted([floor, floor + 100, *floors])
    stops = [stop(run, min_draws=each) for each in floors]
    assert stops == sorted(stops)
    assert all(at >= each for at, each in zip(stops, floors, strict=True))
    assert stops[floors.index(floor)] == stop(run)


@pytest.mark.parametrize("seed", range(5))
def test_min_draws_under_the_floor_lifts_it_and_one_above_only_delays_the_stop(seed):
    x = ar1(4, 2000, phi=0, seed=seed)
    assert stop(x, min_draws=0) < 500
    assert stop(x, min_draws=1500) == 1500


@pytest.mark.slow
@given(runs(), st.data())
def test_spelling_out_a_default_changes_nothing(run, data):
    criteria = default_for(run)
    spelt = {name: data.draw(st.sampled_from([True, c.threshold])) for name, c in criteria.items()}
    spelt |= dict.fromkeys(OFFERED.keys() - criteria.keys(), False)
    spelt["maxArchange"] = data.draw(
        st.sampled_from([0.03, {"threshold": 0.03}, {"tau_floor": 20}])
    )
    spelt["consecutive"] = {name: c.consecutive for name, c in criteria.items()}
    spelt |= {"every": 50, "give_up": False, "burn": "auto" if run.auto_burn else 0}
    spelt |= dict.fromkeys(("preset", "criteria", "min_draws", "var_names"))
    some = {name: spelt[name] for name in data.draw(st.sets(st.sampled_from(sorted(spelt))))}
    assert replay(run, **some) == replay(run, **spelt) == replay(run)
    assert check(run, **some) == check(run)


def wrapper(**changes):
    class Wrapper:
        @hookimpl(wrapper=True)
        def chainstop_criteria(self):
            offered = yield
            return [[replace(c, **changes) for c in some] for some in offered]

    return Wrapper()


@pytest.mark.slow
@given(runs(), st.sampled_from([None, *PRESETS]), st.sampled_from(["description", "meaning"]))
def test_a_wrapper_that_changes_only_words_changes_nothing(run, preset, field):
    plain = replay(run, preset=preset)
    wrapped = replay(run, preset=preset, plugins=[wrapper(**{field: "other words"})])
    for name in ("status", "burn", "draws", "draws_needed", "message"):
        assert getattr(wrapped, name) == getattr(plain, name)
    assert repr(wrapped.criteria) == repr(plain.criteria)


def test_a_wrapper_that_changes_a_streak_leaves_the_thresholds():
    x = ar1(1, 100)
    found = check(x, plugins=[wrapper(consecutive=7)]).criteria
    assert {result.consecutive for result in found.values()} == {7}
    assert [r.threshold for r in found.values()] == [
        r.threshold for r in check(x).criteria.values()
    ]


def test_a_wrapped_measure_has_its_own_threshold_and_still_its_early_limit():
    offered = {**OFFERED, "maxDrift": replace(OFFERED["maxDrift"], measure=lambda: 0.0, below=1)}
    drift = next(c for c in make_rule({}, offered, Shape()).criteria if c.name == "maxDrift")
    assert (drift.threshold, drift.consecutive) == (1, 5)
    assert drift.early_limit


@given(
    shapes,
    st.sampled_from([{}, *({"preset": name} for name in PRESETS)]),
    st.sampled_from([("every", 20), ("min_draws", 0), ("min_draws", 900), ("burn", 7)])
    | st.just(("give_up", True)),
)
def test_a_setting_replaces_its_own_field_and_no_other(shape, base, setting):
    changes = dict([setting])
    rule = make_rule(base, OFFERED, shape)
    assert make_rule(base | changes, OFFERED, shape) == replace(rule, **changes)
    with pytest.raises(FrozenInstanceError):
        rule.every = 1


@given(shapes, st.sampled_from(DEFAULTS))
def test_a_threshold_replaces_its_own_and_a_tails_error_follows_the_margin(shape, name):
    rule = make_rule({}, OFFERED, shape)
    changes = {name: 0.5, "maxTailError": 0.25} if name == "maxError" else {name: 0.5}
    criteria = (c.with_threshold(changes.get(c.name, c.threshold)) for c in rule.criteria)
    assert make_rule({name: 0.5}, OFFERED, shape) == replace(rule, criteria=tuple(criteria))


@pytest.mark.parametrize("preset", PRESETS)
def test_a_new_built_in_criterion_joins_the_default_rule_and_no_preset(preset, monkeypatch):
    new = replace(OFFERED["maxRhat"], name="new")
    offered = {**OFFERED, "new": new}
    monkeypatch.setattr(making, "_BUILT_IN", offered)
    assert make_rule({}, offered, Shape()).criteria[-1] == new
    assert new not in make_rule({"preset": preset}, offered, Shape()).criteria


@given(st.integers(8, 10_000))
def test_from_eight_independent_chains_on_more_of_them_only_add_a_guard(chains):
    few = make_rule({}, OFFERED, Shape(8))
    assert replace(make_rule({}, OFFERED, Shape(chains)), stray_guard=None) == few


TRAPS = {
    "drift": lambda x: x + np.exp(-np.arange(x.shape[1]) / 3000),
    "spread": lambda x: x * (1 - 0.5 * np.exp(-np.arange(x.shape[1]) / 1000)),
}


@pytest.mark.slow
@pytest.mark.parametrize("tau", [2, 20])
@pytest.mark.parametrize("trap", TRAPS)
def test_more_independent_chains_are_never_less_safe(trap, tau):
    """Any stop within 1,000 draws is false. Each run is the first chains of the next."""
    false = dict.fromkeys((15, 16, 64), 0)
    for seed in range(12):
        x = TRAPS[trap](ar1(64, 1000, phi=phi_for(tau), seed=seed))
        for chains in false:
            false[chains] += replay(x[:chains]).converged
    assert false[64] <= false[15]
    assert false[16] <= false[15] + 1  # by chance


@pytest.mark.slow
@given(runs(), st.integers(0, 1500), st.integers(1, 700))
def test_under_any_min_draws_a_live_run_stops_as_replay_does_and_passes_check(run, least, size):
    x = run.posterior["x"]
    options = {"min_draws": least, "burn": "auto" if run.auto_burn else 0}
    monitor = Monitor(ensemble=run.ensemble, **options)
    if any(monitor.update(x[:, at : at + size]) for at in range(0, LENGTH, size)):
        assert monitor.report.burn + monitor.report.draws == stop(run, **options)
        assert check(monitor.idata, **options).converged
        assert replay(monitor.idata, **options).draws == monitor.report.draws
    else:
        assert stop(run, **options) == np.inf


def test_many_bare_rows_that_need_more_draws_are_asked_whether_they_are_walkers():
    x = ar1(32, 1500, phi=phi_for(25))
    as_walkers = check(Draws({"x": x}, ensemble=np.zeros(32, int)))
    assert as_walkers.converged
    (warning,) = (warning for warning in check(x).warnings if "judged as independent" in warning)
    keywords = warning.partition("thresholds of walkers: ")[2].removesuffix(".")
    assert eval(f"check(x, {keywords})").converged
    for report in (check(x[:15]), check(Draws({"x": x}, library="numpyro"))):
        assert not any("judged as independent" in warning for warning in report.warnings)
