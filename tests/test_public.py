"""The public interface is the one in stored/released.txt, and all that was released still works.

Only public paths are used here.
"""

import inspect
import json
import pickle
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import pytest

import chainstop
from chainstop.cli import main

TESTS = Path(__file__).parent
REFERENCE = (TESTS.parent / "docs" / "reference.md").read_text(encoding="utf-8")
#: The public modules, each of which has a section on that page.
MODULES = re.findall(r"(?m)^## (chainstop\S*)$", REFERENCE)
RELEASED = (TESTS / "stored" / "released.txt").read_text().splitlines()[1:]
DEFAULT_CRITERIA = [
    *["minAfactor", "maxArchange", "maxGR", "minTz", "maxRhat"],
    *["minBulkESS", "minTailESS", "maxTailError", "maxDrift"],
]
SETTING_FLAGS = """--json --config --debug --criteria --preset --consecutive --every --burn
    --burn-gr --burn-afactor --min-draws --max-time --give-up --var-names --filter-vars --coords
    --progress --plugins --min-afactor --max-archange --max-gr --min-tz --max-rhat --min-bulk-ess
    --min-tail-ess --max-tail-error --max-drift --max-mcse --max-tau-growth --max-nested-rhat
    --max-divergences --min-bfmi"""
OWN_FLAGS = {
    "check": "--each --show --scheduler",
    "replay": "--each --show --scheduler",
    "watch": "--show --interval --idle",
    "report": "-o --output --title --replay --show --scheduler",
    "plot": "-o --output --kind --max-lag --lags --replay --show --scheduler",
    "criteria": "",
}


def arguments_of(function):
    """Without annotations, and with ``...`` for a default that is made anew for each call.

    The settings that an entry point spells out are left to its ``**settings``.
    """
    parameters = inspect.signature(function).parameters.values()
    shown = re.findall(r"(?m)^    (\w+):", (function.__doc__ or "").partition("\nSettings:")[2])
    return [
        each.replace(
            annotation=each.empty,
            default=... if repr(each.default) == "<factory>" else each.default,
        )
        for each in parameters
        if not (shown and each.kind is each.KEYWORD_ONLY and each.name in shown)
    ]


def broken_calls(old, new):
    """The arguments for which a call to `old` may mean something else, or nothing, to `new`."""
    before, after = arguments_of(old), arguments_of(new)
    by_name = {each.name: each for each in after}
    for place, each in enumerate(before):
        now = by_name.pop(each.name, None)
        if (
            now is None
            or each.default not in (each.empty, now.default)
            or now.kind not in (each.kind, each.POSITIONAL_OR_KEYWORD)
            or (each.kind < each.KEYWORD_ONLY and after.index(now) != place)
        ):
            yield each.name
    for name, each in by_name.items():
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield name


@pytest.mark.parametrize("path", MODULES)
def test_every_public_name_is_pinned(path):
    module = pkgutil.resolve_name(path)
    pinned = [line.partition("(")[0].rpartition(".") for line in RELEASED]
    assert set(module.__all__) == {name for parent, _, name in pinned if parent == path}


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_a_released_name_takes_the_calls_that_it_took(line):
    path, _, arguments = line.partition("(")
    thing = pkgutil.resolve_name(path)
    if arguments:
        assert not list(broken_calls(eval(f"lambda {arguments[:-1]}: None"), thing))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, d=0, *, c=2, **more: None, []),
        (lambda a, *, c=2: None, ["b"]),
        (lambda a, d=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, c=2, d: None, ["d"]),
    ],
)
def test_a_break_would_be_noticed(new, broken):
    assert list(broken_calls(lambda a, b=1, *, c=2: None, new)) == broken


@pytest.mark.slow
def test_importing_chainstop_is_enough_to_reach_its_modules():
    modules = ", ".join(path for path in MODULES if path != "chainstop.cli")
    subprocess.run([sys.executable, "-c", f"import chainstop; {modules}"], check=True)


@pytest.mark.parametrize("command", OWN_FLAGS)
def test_released_flags(command, capsys):
    assert main([command, "--help"]) == 0
    listed = re.findall(r"(?<![\w-])--?[\w-]+", capsys.readouterr().out)
    assert not set(f"{SETTING_FLAGS} {OWN_FLAGS[command]}".split()) - set(listed)


@pytest.mark.parametrize("preset", [None, "lean", "radvel", "radvel-1.3", "stan"])
def test_released_presets_and_settings(preset):
    draws = {
        "mu": chainstop.testing.ar1(draws=3000, tau=1),
        "bad": chainstop.testing.stuck(4, 3000),
    }
    settings = {"consecutive": 2, "every": 100, "burn": 0, "min_draws": 10, "max_time": 600}
    settings |= {"give_up": False, "progress": False, "plugins": [], "coords": {}}
    if preset in {"radvel", "radvel-1.3"}:
        settings |= {"burnGR": 1.03, "burnAfactor": 25}
    report = chainstop.check(draws, preset=preset, var_names="m", filter_vars="like", **settings)
    assert (report.status, report.every) == ("converged", 100)
    assert preset or list(report.criteria)[:9] == DEFAULT_CRITERIA


@pytest.fixture
def stored(data_dir):
    """Files that the first release wrote."""
    return data_dir.parent / "released" / "5483535"


def assert_whole(report, text):
    then, now = json.loads(text), json.loads(report.to_json())
    assert all(now[key] == then[key] for key in then.keys() - {"schema"})
    assert report.converged
    assert list(report.criteria)[:9] == DEFAULT_CRITERIA
    assert report.history["draw"].values.tolist() == then["history"]["draw"]
    assert list(report.parameters.index) == then["parameters"]["label"]
    assert "maxRhat" in repr(report)
    assert "maxRhat" in report._repr_html_()
    assert pickle.loads(pickle.dumps(report)) == report


@pytest.mark.parametrize("release", ["5483535", "021aab3", "f3ffd00"])
def test_every_released_name_is_pinned_and_declared(stored, release):
    pinned = {line.partition("(")[0] for line in RELEASED}
    declared = json.loads((stored.parent / release / "names.json").read_text())
    for name in declared.pop("chainstop_stan", ()):
        assert pkgutil.resolve_name(f"chainstop_stan.{name}")
    for path, names in declared.items():
        assert {f"{path}.{name}" for name in names} <= pinned
        assert path in MODULES


def test_a_stored_json_report(stored):
    text = (stored / "report.json").read_text()
    assert_whole(chainstop.Report.from_json(text), text)


def test_a_pickled_run(stored):
    run = pickle.loads((stored / "run.pickle").read_bytes())
    assert type(run) is chainstop.Run
    assert_whole(run.report, (stored / "report.json").read_text())
    assert pickle.loads(pickle.dumps(run)) == run


def test_the_report_and_the_pickled_run_of_version_0_2(stored):
    folder = stored.parent / "f3ffd00"
    text = (folder / "report.json").read_text()
    then, now = json.loads(text), json.loads(chainstop.Report.from_json(text).to_json())
    assert now == then | {"settings": None, "unjudged": {}}
    run = pickle.loads((folder / "run.pickle").read_bytes())
    assert run.report == chainstop.Report.from_idata(run.idata)
    assert pickle.loads(pickle.dumps(run.report)) == run.report
    assert "chains differ (R-hat)" in repr(run)
    assert run.report.methods().startswith(f"We ran {run.report.chains} chains")


@pytest.mark.parametrize("file", ["emcee.nc", "pymc.nc"])
def test_a_stored_run_opens_and_still_passes(stored, file):
    idata = az.from_netcdf(stored / file)
    report = chainstop.Report.from_idata(idata)
    assert_whole(report, idata.posterior.attrs["chainstop_report"])
    for data in (idata, stored / file):
        again = chainstop.check(data)
        assert (again.converged, again.chains, again.draws) == (True, report.chains, report.draws)
