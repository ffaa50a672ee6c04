"""A report stores its settings, says what it left out, and repeats the settings in its advice."""

import json
import pickle
import re
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop import Criterion, Monitor, Report, check, replay
from chainstop.cli import main
from chainstop.draws import Draws
from chainstop.runs.live import LiveRun
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.entry_point import EntryPoint

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
X = ar1(4, 1000, phi=0)
APART = X + 9 * np.array([1, -1, 1, -1])[:, None]
DAYS = pd.date_range("2023-01-01", periods=3)
DATA = xr.Dataset(
    {"mu": (("chain", "draw"), X), "theta": (("chain", "draw", "day"), ar1(4, 1000, (3,), seed=1))},
    {"day": DAYS},
)


def text_of(report):
    return " ".join(str(report).split())


def differences(report):
    return [warning for warning in report.warnings if "stored with these draws" in warning]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_error": np.float64(0.1), "minTz": None, "maxTauGrowth": True, "every": 25},
        {"preset": "radvel", "burn": "auto", "burnGR": 1.1, "consecutive": {"min_tz": 2}},
        {"criteria": {"maxRhat", "minTz"}, "consecutive": 2, "min_draws": 0, "give_up": True},
        {"maxMCSE": {"mu": {"mean": 0.1, 0.975: 0.2}}, "maxArchange": {"tau_floor": 5}},
        {"var_names": "^m", "filter_vars": "regex", "circular": ["mu"]},
        {"coords": {"day": DAYS[:2], "chain": np.arange(3), "draw": slice(100, None)}},
        {"coords": {"day": slice(DAYS[1], None), "chain": range(2)}},
        {"coords": {"day": DAYS.values[0]}},
    ],
)
def test_the_stored_settings_repeat_the_report(settings):
    report = check(DATA, **settings)
    stored = Report.from_json(report.to_json())
    assert stored.settings == report.settings
    assert len(stored.settings) == len(settings)
    assert check(DATA, **stored.settings) == report


def test_settings_that_move_no_verdict_are_not_stored():
    assert check(X, progress=False, max_time=5, every=50, maxRhat=1.01).settings == {}


def test_an_own_criterion_is_stored_by_name_and_as_plain_text():
    report = check(X, criteria=[Criterion("mine", lambda: 0, below=1), "max_rhat"])
    assert report.settings == {"criteria": ["mine", "maxRhat"]}
    assert b"chainstop.wording" not in pickle.dumps(report)


@pytest.mark.parametrize(
    ("settings", "unjudged", "words"),
    [
        ({"var_names": "mu"}, {"theta": None}, "theta"),
        ({"var_names": "~theta[2023-01-02]"}, {"theta": 1}, "1 element of theta"),
        ({"coords": {"day": "2023-01-02"}}, {"theta": 2}, "2 elements of theta"),
        ({"coords": {"chain": [0, 1]}}, {}, "any chains that coords left out"),
    ],
)
def test_every_view_says_what_was_not_judged(settings, unjudged, words):
    report = Report.from_json(check(DATA, **settings).to_json())
    assert report.unjudged == unjudged
    assert f"Not judged: {words}." in text_of(report)
    assert f"Not judged: {words}." in report._repr_html_()
    assert f"was not judged for {words}." in report.methods()
    assert f"The other settings were {next(iter(settings))}=" in report.methods()


def test_a_run_that_is_judged_whole_says_nothing_of_it():
    live = Draws({"sd": np.exp(X), "sd_log__": X}, free=frozenset({"sd"}))
    for report in (check(DATA), check(live), check(live, var_names="sd")):
        assert report.unjudged == {}
        assert "ot judged" not in str(report) + report.methods()


def test_a_name_that_is_left_out_stays_text():
    report = check({"x": X, "<b>\x1b[31m": X}, var_names="x")
    assert "\x1b" not in str(report) + report.methods()
    assert "<b>\\x1b" not in report._repr_html_()


@pytest.fixture(scope="module")
def partly_judged():
    monitor = Monitor(var_names="good", maxError=0.3, burn=20, give_up=True)
    assert monitor.update({"good": X, "bad": APART})
    return monitor.idata


@pytest.mark.parametrize("judge", [check, replay])
@pytest.mark.parametrize("saved", [None, "netcdf", "zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stored_settings_are_named_and_never_applied(partly_judged, judge, saved, tmp_path):
    data = partly_judged
    if saved:
        data = str(tmp_path / f"fit.{saved}")
        as_tree = getattr(partly_judged, "to_datatree", lambda: partly_judged)()
        getattr(as_tree, f"to_{saved}")(data)
    report = judge(data)
    assert report.status == "not_mixing"
    (warning,) = differences(report)
    assert "says converged under maxError=0.3, var_names=['good']." in warning
    assert "here under the default settings" in warning
    again = judge(data, var_names=["good"], max_error=0.3, every=50)
    assert again.converged
    assert not differences(again)


@pytest.mark.parametrize(
    "stored",
    ["", "[]", "{", '{"settings": 3}', '{"converged": true, "settings": {"coords": {"a": {}}}}'],
)
def test_a_damaged_stored_report_does_not_stop_a_check(stored):
    for text in (stored, "[" * 100_000 + stored):
        assert check(DATA.assign_attrs(chainstop_report=text)) == check(DATA)


def live(way, x, **settings):
    draws = Draws({"x": x, "y": ar1(*x.shape[:2], seed=5), "z": ar1(*x.shape[:2], seed=6)})
    run = LiveRun(
        parse_settings(settings), draws, max_draws=x.shape[1], entry_point=EntryPoint(way)
    )
    run.feed(draws.posterior)
    return run.finish(), run.idata()


def keywords_in(message, function):
    """The keywords of the first call of `function` that a message offers."""
    arguments = re.search(rf"chainstop\.{function}\(((?:[^()]|\([^()]*\))*)\)", message)[1]
    names = dict.fromkeys(["idata", "sampler"])
    return eval(f"(lambda *_, **keywords: keywords)({arguments.replace('run.', '')})", names)


@pytest.mark.parametrize(
    ("way", "function"),
    [
        ("callback", "sample"),
        ("sample", "sample"),
        ("nutpie", "sample"),
        ("library", "Stop"),
        ("emcee", "run_emcee"),
        ("zeus", "run_zeus"),
    ],
)
def test_the_line_that_gets_more_draws_has_the_settings(way, function):
    settings = {"preset": "lean", "maxError": 0.2, "maxDrift": False, "consecutive": {"maxRhat": 2}}
    report, _ = live(way, X[:, :100], **settings)
    keywords = keywords_in(report.message, function)
    keywords.pop("resume", None)
    assert keywords == settings


def test_var_names_goes_to_a_stop_since_in_sample_it_is_pymcs():
    report, _ = live("sample", X[:, :100], var_names="~y", maxError=0.2, burn=10)
    assert keywords_in(report.message, "sample") == {"resume": None}
    assert keywords_in(report.message, "Stop") == {"var_names": ["~y"], "maxError": 0.2}


def test_a_new_stop_keeps_the_other_settings_and_the_names_that_were_left_out():
    report, _ = live("callback", np.where(X > 3, np.nan, X), var_names="~y", maxError=0.2)
    assert keywords_in(report.message, "Stop") == {"var_names": ["~y", "~x"], "maxError": 0.2}
    report, _ = live("callback", X[:, :450], var_names="x")
    assert keywords_in(report.message, "Stop") == {"var_names": ["x"], "min_draws": 0}


def test_a_line_that_judges_again_keeps_the_other_settings():
    wrapped = 0.2 * X + 2 * np.pi * (np.arange(4) % 2)[:, None]
    report, idata = live("sample", wrapped, var_names="~y", circular={"z": 360}, minTz=50)
    again = check(idata, **keywords_in(report.message, "check"))
    assert again.converged
    assert again.settings == {**report.settings, "circular": {"z": 360, "x": 2 * np.pi}}


def test_a_line_with_an_own_criterion_cannot_be_run_without_it():
    mine = Criterion("mine", lambda: 2.0, below=1)
    report, _ = live("sample", X[:, :100], criteria=[mine, "maxRhat"])
    assert "criteria=[mine, 'maxRhat'])" in report.message


def test_watch_sends_its_settings_on_to_check(tmp_path, capsys):
    path = str(tmp_path / "run.nc")
    start = 30 * 0.97 ** np.arange(1000)
    DATA.assign(mu=DATA["mu"] + start, bad=(("chain", "draw"), APART)).to_netcdf(path)
    given = ["--var-names", "~bad", "--min-tz", "off", "--consecutive", "minAfactor=3"]
    assert main(["watch", path, "--json", "--idle", "0.01", "--interval", "0.01", *given]) == 1
    watched = json.loads(capsys.readouterr().out)
    flags = re.search(r"with (--.*) in chainstop check", watched["message"])[1]
    main(["check", path, "--json", *shlex.split(flags)])
    settings = json.loads(capsys.readouterr().out)["settings"]
    assert settings.pop("burn")
    assert settings == watched["settings"]


def test_a_report_without_stored_settings_opens_and_draws_no_comparison():
    stored = json.loads(check(DATA, var_names="mu").to_json())
    del stored["settings"], stored["unjudged"]
    report = Report.from_json(json.dumps(stored))
    assert report == replace(check(DATA, var_names="mu"), settings=None, unjudged={})
    assert not differences(chainstop.check(DATA.assign_attrs(chainstop_report=json.dumps(stored))))
