"""Unwritten rows go; real draws and real faults stay."""

import numpy as np
import pytest
from chains import ar1

import chainstop
from chainstop.draws import Draws
from chainstop.readers import NoDrawsYet
from chainstop.readers.lengths import without_padding


def run():
    return {"x": ar1(3, 100, (2,)), "y": ar1(3, 100, seed=1), "k": np.full((3, 100), 4)}


@pytest.mark.parametrize(
    ("floats", "integers"),
    [(0, 0), (np.nan, 0), (np.nan, -1), (9.969209968386869e36, -9223372036854775806)],
)
def test_padding(floats, integers):
    arrays = run()
    arrays["x"][:, 63:], arrays["y"][:, 63:], arrays["k"][:, 63:] = floats, floats, integers
    draws = without_padding(Draws(arrays, {"lp": arrays["y"]}))
    assert draws.length == draws.sample_stats["lp"].shape[1] == 63


@pytest.mark.parametrize("value", [np.nan, 0])
@pytest.mark.parametrize("names", ["x", "y", "xy"])
def test_a_tail_beside_real_values_is_not_padding(names, value):
    arrays = run()
    for name in names:
        arrays[name][:, 63:] = value
    assert without_padding(Draws(arrays)).length == 100


def test_a_row_of_nan_before_real_draws_stays():
    x = ar1(2, 100)
    x[:, 58], x[:, 60:] = np.nan, np.nan
    kept = without_padding(Draws({"x": x})).posterior["x"]
    assert kept.shape == (2, 60)
    assert np.isnan(kept[:, 58]).all()


def test_zero_can_be_a_draw():
    counts = np.random.default_rng(0).poisson(9, (2, 100))
    spike = ar1(2, 100) * (ar1(2, 100, seed=1) > 0)
    for x in (counts, counts.astype(float), counts > 9, spike):
        x[:, -3:] = 0
        assert without_padding(Draws({"x": x})).length == 100


def test_a_start_at_zero_does_not_make_zero_a_draw():
    x = ar1(2, 100)
    x[:, :2], x[:, 70:] = 0, 0
    assert without_padding(Draws({"x": x})).length == 70


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_blank_chain_is_never_dropped(value):
    x = ar1(3, 100)
    x[1] = value
    draws = without_padding(Draws({"x": x}))
    assert (draws.chains, draws.length) == (3, 100)
    assert not chainstop.check(draws, maxRhat=9, criteria=["maxRhat"]).converged
    x[:, 50:] = value
    with pytest.raises(NoDrawsYet, match="chain 1"):
        without_padding(Draws({"x": x}))
    with pytest.raises(NoDrawsYet, match="every row"):
        without_padding(Draws({"x": np.full((2, 9), float(value))}))


def test_trimming_does_not_hide_a_nan(tmp_path, either_way):
    x = ar1(4, 1500, (2,), phi=0)
    x[0, 1200:] = np.nan
    np.save(tmp_path / "a.npy", x)
    assert chainstop.check(tmp_path / "a.npy", preset="stan").converged
    x[2, 1300, 1] = np.nan
    np.save(tmp_path / "a.npy", x)
    report = chainstop.check(tmp_path / "a.npy", preset="stan")
    assert (report.status, report.draws) == ("undetermined", 1200)
    assert "x[1]" in report.warnings[0]
    assert any("trimmed from x hold NaN" in warning for warning in report.warnings)
