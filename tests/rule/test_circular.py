"""Angles are judged around their circular mean, wherever their bounds cut the circle."""

import numpy as np
import pytest
from chains import ar1, phi_for
from scipy.stats import circmean

from chainstop import Criterion, Monitor, check, replay
from chainstop.cli import main
from chainstop.draws import Draws
from chainstop.draws.roles import Roles
from chainstop.errors import SettingError
from chainstop.estimates import blocked

DEGREES = {"heading": 360}
NORTH = 20 * ar1(4, 3000, phi=phi_for(3))
#: Each chain has found the one peak on a different turn.
TURNS = {"heading": NORTH + 360 * np.arange(4)[:, None], "x": ar1(4, 3000, phi=0, seed=1)}


@pytest.mark.parametrize("peak", [0, 90, 180, 359])
@pytest.mark.parametrize("low", [0, -180])
def test_an_angle_is_judged_as_the_same_draws_on_a_line_are(peak, low):
    angle = (NORTH + peak - low) % 360 + low
    line, circle = replay({"heading": NORTH}), replay({"heading": angle}, circular=DEGREES)
    assert (circle.converged, circle.draws) == (True, line.draws)
    for name, result in line.criteria.items():
        assert circle.criteria[name].value == pytest.approx(result.value, rel=1e-6, abs=1e-9)
    row = circle.parameters.loc["heading"]
    assert row["sd"] == pytest.approx(line.parameters.loc["heading", "sd"])
    assert abs((row["mean"] - circmean(angle[:, : line.draws], 360) + 180) % 360 - 180) < 0.1


def test_chains_a_turn_apart_agree_and_chains_half_a_turn_apart_do_not():
    assert not check(TURNS).converged
    assert check(TURNS, circular=DEGREES).converged
    assert check({"heading": np.radians(TURNS["heading"])}, circular=["heading"]).converged
    assert check(TURNS, circular={"heading": 720}).status == "not_mixing"


def test_a_uniform_angle_converges():
    angle = np.random.default_rng(0).uniform(0, 360, (4, 1000))
    assert check({"heading": angle}, circular=DEGREES).converged


def test_one_element_can_be_an_angle():
    x = {"p": np.stack([TURNS["x"], TURNS["heading"]], axis=-1)}
    assert check(x, circular={"p[1]": 360}).converged
    assert not check(x, circular={"p": 360, "p[1]": None}).converged


@pytest.mark.parametrize("preset", [None, "radvel"])
def test_burn_in_follows_an_angle_from_the_far_side_and_across_the_bound(preset):
    line = 20 * ar1(8, 4000, phi=0.3) + 178 * np.exp(-np.arange(4000) / 60)
    expected = replay({"heading": line}, burn="auto", preset=preset)
    found = replay({"heading": line % 360}, burn="auto", preset=preset, circular=DEGREES)
    assert found.converged == expected.converged
    assert found.burn == pytest.approx(expected.burn, abs=100)
    assert found.burn > 0


@pytest.mark.parametrize("size", [37, 3000])
def test_a_live_run_stores_its_angles_so_that_check_and_replay_agree(size):
    monitor = Monitor(circular=DEGREES, progress=False)
    for start in range(0, 3000, size):
        if monitor.update({name: x[:, start : start + size] for name, x in TURNS.items()}):
            break
    assert monitor.report.converged
    assert monitor.report.draws == replay(TURNS, circular=DEGREES, burn="auto").draws
    np.testing.assert_array_equal(
        monitor.idata["posterior"]["heading"][:, 0], TURNS["heading"][:, 0]
    )
    assert check(monitor.idata).converged
    assert replay(monitor.idata).draws == monitor.report.draws


def test_the_setting_overrides_what_the_sampler_found():
    draws = Draws(TURNS, roles=Roles(periods={"heading": 360, "gone": 1}))
    assert check(draws).converged
    assert not check(draws, circular={"heading": None}).converged


def test_criteria_are_given_the_angle_unwrapped():
    criteria = [
        Criterion("by_idata", lambda idata: float(idata["posterior"]["heading"].std()), below=21),
        Criterion("by_values", lambda stats: stats.values.std(axis=(0, 1)), below=21),
    ]
    assert check(TURNS, circular=DEGREES, criteria=criteria).converged


def test_blocks_give_what_memory_gives(monkeypatch):
    expected = check(TURNS, circular=DEGREES)
    monkeypatch.setattr(blocked, "BLOCK_BYTES", 8 * 4 * 3000)
    np.testing.assert_allclose(check(TURNS, circular=DEGREES).parameters, expected.parameters)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_angle_that_is_not_finite_never_passes(bad):
    angle = NORTH.copy()
    angle[1, 2000] = bad
    assert check({"heading": angle}, circular=DEGREES).cause == "not_finite"


@pytest.mark.parametrize(
    "circular",
    ["headng", ["x[3]"], {"heading": 0}, {"heading": "360"}, {"heading": True}, 360, [1]],
)
def test_a_bad_setting_is_refused(circular):
    with pytest.raises(SettingError, match="circular"):
        check(TURNS, circular=circular)


def test_the_flag_takes_names_and_periods(tmp_path):
    np.savez(tmp_path / "run.npz", phase=np.radians(TURNS["heading"]), **TURNS)
    command = ["check", str(tmp_path / "run.npz"), "--circular"]
    assert main([*command, "phase,heading=360"]) == 0
    assert main([*command, "phase"]) == 1
