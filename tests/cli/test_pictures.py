import shutil
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from chainstop.cli.parser import PLOTS


@pytest.mark.slow
def test_report_writes_the_page_and_exits_with_the_verdict(cli, saved):
    result = cli("report", saved["apart"], "--show", "1", "--preset", "stan")
    assert result.code == 1
    assert result.out.endswith("Wrote chainstop.html\n")
    page = Path("chainstop.html").read_text(encoding="utf-8")
    assert "<h1>apart.nc</h1>" in page
    assert 'alt="Traces, theta[[bold]]"' in page


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLOTS)
def test_each_kind_of_plot(cli, saved, data_dir, kind):
    path = saved["short"]
    if kind in {"divergences", "energy"}:
        cli("plot", path, "--kind", kind).refused(f"record no {kind}")
        path = data_dir / "netcdf" / "pymc4_2022_centered_eight.nc"
    assert cli("plot", path, "--kind", kind, "--show", "1").code == 1
    assert imread(f"chainstop-{kind}.png")[..., :3].std() > 0.05


def test_a_replays_stop_is_marked(cli, saved):
    result = cli("plot", saved["good"], "--replay", "-o", "tau.SVG", "--json")
    assert result.code == 0
    assert f"stopped by the criteria ({result.json['draws']:,})" in Path("tau.SVG").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(("command", "suffix"), [("report", ".html"), ("plot", ".png")])
def test_draws_are_never_overwritten(cli, saved, command, suffix):
    run, alias, other = Path(f"run{suffix}"), Path(f"alias{suffix}"), Path("chain1.csv")
    shutil.copy(saved["good"], run)
    shutil.copy(saved["good"], other)
    alias.symlink_to(run)
    cli(command, run, "-o", run.absolute()).refused("is an input")
    cli(command, run, "-o", alias).refused("is an input")
    cli(command, "-o", other, run).refused("chain1.csv")
    assert run.read_bytes() == other.read_bytes() == saved["good"].read_bytes()
    cli(command, run, "-o", f"nowhere/out{suffix}").refused("no folder nowhere")


def test_a_failure_leaves_the_last_picture(cli, saved):
    Path("old.png").write_bytes(b"old")
    flags = ("plot", saved["short"], "-o", "old.png")
    cli(*flags, "--kind", "trace", "--show", "nothing").refused("'nothing'")
    cli(*flags, "--kind", "lag-scatter", "--lags", "0").refused("lags")
    cli(*flags, "--max-lag", "5").refused("--kind correlogram")
    assert Path("old.png").read_bytes() == b"old"


def test_without_matplotlib_the_extra_is_named(cli, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    cli("report", saved["good"]).refused("chainstop[plot]")
