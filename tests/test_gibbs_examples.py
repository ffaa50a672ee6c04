"""The Gibbs examples, run as scripts, give their known answers."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import chainstop


@pytest.fixture
def run_example(monkeypatch, capsys):
    """Runs an example as a script. Returns its names, its monitor and what it printed."""
    monitors = []

    class Remembered(chainstop.Monitor):
        def __init__(self, **settings):
            super().__init__(**settings)
            monitors.append(self)

    def run(name, *arguments):
        path = Path(__file__).parents[1] / "examples" / f"gibbs_{name}.py"
        monkeypatch.setattr(chainstop, "Monitor", Remembered)
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        names = runpy.run_path(str(path), run_name="__main__")
        (monitor,) = monitors
        assert monitor.report.converged
        printed = capsys.readouterr().out
        assert str(monitor.report) in printed
        return names, monitor, printed

    return run


def test_bivariate_normal(run_example):
    _, monitor, _ = run_example("bivariate_normal")
    table, posterior = monitor.report.parameters, monitor.idata["posterior"]
    assert (abs(table["mean"]) < 4 * table["mcse_mean"]).all()
    np.testing.assert_allclose(table["sd"], 1, rtol=0.08)
    np.testing.assert_allclose(table["lag1"], 0.81, atol=0.03)
    np.testing.assert_allclose(table["tau"], 9.53, rtol=0.3)
    x, y = (posterior[name].values.ravel() for name in "xy")
    assert np.corrcoef(x, y)[0, 1] == pytest.approx(0.9, abs=0.02)
    assert chainstop.replay(monitor.idata).draws == monitor.report.draws


def test_midge(run_example):
    names, monitor, _ = run_example("midge")
    posterior, levels = monitor.idata["posterior"], [0.025, 0.5, 0.975]
    theta, precision = (np.quantile(posterior[name], levels) for name in ("theta", "precision"))
    # The published figures come from 1,000 draws, and have those draws' error.
    np.testing.assert_allclose(theta, [1.707, 1.804, 1.901], atol=0.01)
    np.testing.assert_allclose(precision, [17.48, 53.63, 129.20], rtol=0.12)

    # The precision's exact marginal, with theta integrated out.
    y, grid = names["LENGTHS"], np.linspace(0.01, 500, 50_000)
    density = stats.gamma.pdf(grid, 9 / 2, scale=2 / (0.01 + 9 * y.var()))
    density *= stats.norm.pdf(y.mean(), 1.9, np.sqrt(0.95**2 + 1 / (9 * grid)))
    exact = np.interp(levels, density.cumsum() / density.sum(), grid)
    np.testing.assert_allclose(precision, exact, rtol=0.06)


def test_rats(run_example, data_dir):
    _, monitor, _ = run_example("rats", data_dir / "models" / "rats.csv")
    table = monitor.report.parameters
    assert len(table) == 66
    assert table.loc["mean[intercept]", "mean"] == pytest.approx(106.6, abs=0.3)
    assert table.loc["mean[slope]", "mean"] == pytest.approx(6.186, abs=0.015)
    assert table.loc["mean[slope]", "sd"] == pytest.approx(0.109, rel=0.1)
    assert table.loc["sigma", "mean"] == pytest.approx(6.093, abs=0.15)


def test_mixture(run_example):
    names, monitor, printed = run_example("mixture")
    fooled = names["one_chain"]()
    assert (fooled.converged, fooled.draws) == (True, 1000)
    assert fooled.parameters.loc["theta", "mean"] == pytest.approx(3, abs=0.1)
    assert any("mode that it never visited" in warning for warning in fooled.warnings)
    assert "Not converged" in printed.partition("Sixteen chains, 1,000 draws")[2].splitlines()[1]

    theta = monitor.report.parameters.loc["theta"]
    assert abs(theta["mean"]) < 4 * theta["mcse_mean"] < 0.25 * theta["sd"]
    assert theta["tau"] == pytest.approx(550, rel=0.25)
    draws = monitor.idata["posterior"]["theta"].values
    shares = np.histogram(draws, [-np.inf, -1.5, 1.5, np.inf])[0] / draws.size
    np.testing.assert_allclose(shares, [0.45, 0.10, 0.45], atol=0.05)
