import shutil
from pathlib import Path

import pytest

import chainstop
from chainstop import Report
from chainstop.cli.invocation import read_invocation
from chainstop.cli.parser import COMMANDS
from chainstop.settings.keywords import SETTINGS
from chainstop.settings.parsing import registry_for
from chainstop.wording import flag_for


@pytest.fixture
def needs(cli):
    """The thresholds of the criteria that some flags leave on."""

    def thresholds(*flags):
        return {
            c["name"]: c["threshold"] for c in cli("criteria", "--json", *flags).json if c["on"]
        }

    return thresholds


def test_flag_names():
    names = ["minAfactor", "minBulkESS", "maxGR", "burnGR", "min_draws", "maxESSRatio"]
    flags = "--min-afactor --min-bulk-ess --max-gr --burn-gr --min-draws --max-ess-ratio"
    assert [flag_for(name) for name in names] == flags.split()


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "compile"])
def test_every_setting_and_criterion_is_a_flag(cli, command):
    result = cli(command, "--help")
    assert result.code == 0
    for name in [*SETTINGS, *(c.name for c in registry_for().criteria.values())]:
        assert f"  {flag_for(name)} " in result.out
    assert command in cli("--help").out


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        (
            "--min-afactor 50 --maxGR=1.2 --min_tz off",
            {"minAfactor": 50, "maxGR": 1.2, "minTz": None},
        ),
        ("--max-tau-growth", {"maxTauGrowth": True}),
        ("--no-max-archange --give-up", {"maxArchange": False, "give_up": True}),
        ("--max-mcse mu=0.01,theta=1e-1", {"maxMCSE": {"mu": 0.01, "theta": 0.1}}),
        ("--max-mcse mu=0.01 --max-mcse theta=2", {"maxMCSE": {"mu": 0.01, "theta": 2}}),
        (
            "--preset radvel --burn auto --burn-gr 1.1",
            {"preset": "radvel", "burn": "auto", "burnGR": 1.1},
        ),
        (
            "--criteria maxRhat,min-tz --consecutive 2",
            {"criteria": ["maxRhat", "minTz"], "consecutive": 2},
        ),
        ("--consecutive minTz=1 --every 10", {"consecutive": {"minTz": 1}, "every": 10}),
        ("--burn 20 --min-draws 1e4", {"burn": 20, "min_draws": 10_000}),
        (
            "--var-names ~mu --coords school=a,12:30",
            {"var_names": "~mu", "coords": {"school": ["a", "12:30"]}},
        ),
        (
            "--var-names ^m.{1,2}$ --filter-vars regex",
            {"var_names": "^m.{1,2}$", "filter_vars": "regex"},
        ),
        (
            "--coords chain=0,3 --coords draw=30:",
            {"coords": {"chain": [0, 3], "draw": slice(30, None)}},
        ),
    ],
)
def test_flags_are_the_keywords_and_leave_the_file_alone(cli, saved, flags, settings):
    expected = chainstop.check(saved["short"], **settings)
    flags, path = flags.split(), str(saved["short"])
    assert Report.from_json(cli("check", "--json", *flags, path).out) == expected
    before, after = (read_invocation(["check", *a]) for a in ([*flags, path], [path, *flags]))
    assert before.options == after.options


def test_a_file_that_looks_like_a_value_is_a_file(cli, saved, data_dir):
    shutil.copy(saved["good"], "lr=0.1")
    assert "maxTauGrowth" in cli("check", "--max-tau-growth", "lr=0.1").out
    first, second = sorted((data_dir / "cmdstan" / "mix").glob("*.csv"))
    assert (
        cli("check", "--max-gr", first, "--var-names", "mu", second, "--json").json["chains"] == 2
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--min-afactr 3", "Did you mean '--min-afactor'"),
        ("--max-gr 1,01", "maxGR takes a finite number"),
        ("--max-gr nan", "maxGR takes a finite number"),
        ("--max-gr tight", "maxGR takes a finite number"),
        ("--min-tz -1", "cannot be negative"),
        ("--every 2.5", "whole number"),
        ("--preset stann", "Did you mean 'stan'"),
        ("--consecutive 3,minTz=2", "not both"),
        ("--coords school", "DIM=LABEL"),
        ("--plugins nowhere", "nowhere could not be imported"),
        ("--plugins nowhere.py", "no plugin file"),
        ("--config nowhere.toml", "nowhere.toml"),
    ],
)
def test_bad_flags(cli, saved, flags, words):
    cli("check", *flags.split(), saved["good"]).refused(words)


@pytest.mark.parametrize("name", ["noisy", "noisy.py"])
def test_a_plugins_criterion_has_a_flag(cli, saved, plugin, name):
    result = cli("check", "--max-spread-sd", "0.5", saved["good"], "--plugins", name, "--json")
    assert (result.code, result.json["criteria"]["maxSpreadSD"]["threshold"]) == (1, 0.5)
    assert "measuring" in result.err
    assert "100% of the sd" in cli("check", f"--plugins={name}", "--help").out
    listed = cli("criteria", "--plugins", name).out.splitlines()[-2]
    assert listed.split() == ["maxSpreadSD", "--max-spread-sd", "on", "<", "2", "5", "noisy"]


def test_a_plugin_that_exits_gives_no_verdict(cli, saved):
    Path("leaves.py").write_text("raise SystemExit(0)")
    cli("check", saved["good"], "--plugins", "leaves.py").refused("leaves.py", "SystemExit")


def test_pyproject_is_found_from_below_and_flags_win(cli, needs, plugin, monkeypatch):
    Path("pyproject.toml").write_text(
        '[tool.chainstop]\npreset = "stan"\nmin_afactor = 70\nmax-rhat = 1.2\nminTailESS = "off"\n'
        'plugins = ["noisy.py"]\nmax-spread-sd = 3\n'
    )
    Path("runs").mkdir()
    Path("runs/pyproject.toml").write_text("[not even toml")
    monkeypatch.chdir("runs")
    stored = {"maxRhat": 1.2, "minBulkESS": 400, "minAfactor": 70, "maxSpreadSD": 3}
    assert needs() == stored
    assert needs("--minAfactor", "9", "--min-tail-ess") == {
        **stored,
        "minAfactor": 9,
        "minTailESS": 400,
    }
    assert needs("--criteria", "maxRhat,minTailESS") == {"maxRhat": 1.2, "minTailESS": 400}
    assert "minTz" in needs("--preset", "off")
    assert cli("criteria").out.endswith(f"Settings from {Path('../pyproject.toml')}\n")


@pytest.mark.parametrize("table", ["", "[chainstop]\n", "[tool.chainstop]\n"])
def test_config_replaces_pyproject(needs, table):
    Path("pyproject.toml").write_text("[tool.chainstop]\nminAfactor = 70\n")
    Path("mine.toml").write_text(f'{table}criteria = ["maxGR"]\nmaxGR = 1.5\n')
    assert needs("--config", "mine.toml") == {"maxGR": 1.5}
    assert "maxRhat" in needs("--config=mine.toml", "--preset", "stan")


def test_config_holds_tables(cli, saved):
    Path("c.toml").write_text('coords = {school = ["a"], draw = "20:"}\n[max-mcse]\nmu = 0.5\n')
    expected = chainstop.check(
        saved["short"], coords={"school": ["a"], "draw": slice(20, None)}, maxMCSE={"mu": 0.5}
    )
    assert (
        Report.from_json(cli("check", saved["short"], "--config", "c.toml", "--json").out)
        == expected
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("minAfactr = 3", "Did you mean 'minAfactor'"),
        ("every = 0", "every must be"),
        ("minAfactor = 1\nmin-afactor = 2", "one setting"),
        ("plugins = 3", "plugins must be"),
        ("every = ", "not valid TOML"),
        ("[tool.chainstp]\nevery = 5", "no [tool.chainstop]"),
    ],
)
def test_a_bad_config_is_named(cli, text, words):
    Path("c.toml").write_text(text)
    cli("criteria", "--config", "c.toml").refused("c.toml", words)


def test_a_bad_flag_is_not_blamed_on_the_config(cli):
    Path("c.toml").write_text("every = 10")
    assert "c.toml" not in cli("criteria", "--config", "c.toml", "--min-draws=-1").err
