"""The plugin machinery, through real entry points and through ``plugins=``."""

import copy
import importlib
import re
import sys
import textwrap
from dataclasses import dataclass, fields, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop import Criterion, Report
from chainstop.plugins import hookspecs

ROOT = Path(__file__).parents[2]
X = ar1(draws=800, shape=(2,), phi=0)

MEAN_SHIFT = """
import chainstop

def mean_shift(idata):
    draws = idata.posterior
    return abs(draws.mean("draw") - draws.mean(("chain", "draw"))).max("chain") / draws.std(("chain", "draw"))

@chainstop.hookimpl
def chainstop_criteria():
    return [chainstop.Criterion("maxMeanShift", measure=mean_shift, below=0.1, consecutive=3)]
"""  # noqa: E501


def offering(result, signature="chainstop_criteria()", mark="@chainstop.hookimpl"):
    return f"import chainstop\n{mark}\ndef {signature}:\n    return {result}\n"


def named(name):
    return f"chainstop.Criterion({name!r}, lambda: 0.0, below=1)"


def wrapper(body, style="wrapper", hook="chainstop_criteria"):
    return f"import chainstop\n@chainstop.hookimpl({style}=True)\ndef {hook}():\n    {body}\n"


MINE = f"[{named('maxMine')}]"
#: Source by fault, and what the message must say besides the plugin's name.
BROKEN = {
    "misspelt hook": (offering(MINE, "chainstop_critera()"), "Did you mean 'chainstop_criteria'"),
    "unknown private hook": (offering(MINE) + offering(MINE, "_more()"), "unknown hook, '_more'"),
    "unmarked hook": (offering(MINE, mark=""), "marked @chainstop.hookimpl"),
    "unmarked and misspelt": (
        offering(MINE) + "def chainstop_on_chek(): pass",
        "Did you mean 'chainstop_on_check'",
    ),
    "no hook": ("x = 1", "implements no hook"),
    "unknown argument": (offering(MINE, "chainstop_criteria(model)"), "asks for 'model'"),
    "unknown keyword argument": (
        offering(None, "chainstop_on_check(*, report)"),
        "asks for 'report' in chainstop_on_check, which passes only 'progress'",
    ),
    "unknown argument of a measure": (
        offering("[chainstop.Criterion('maxMine', lambda trace: 0, below=1)]"),
        "asks for 'trace'",
    ),
    "wrong type": (offering("{'maxMine': 1}"), "returned dict"),
    "wrong item": (offering(f"[{named('maxMine')}, 3]"), "returned int"),
    "no return": (offering(None), "returned NoneType"),
    "wrong reader": (offering(MINE) + offering(MINE, "chainstop_readers()"), "chainstop.Reader"),
    "hook raises": (offering("1 / 0"), "ZeroDivisionError"),
    "built-in name": (offering(f"[{named('max_rhat')}]"), "belongs to chainstop"),
    "setting's name": (offering(f"[{named('every')}]"), "belongs to a setting"),
    "own name twice": (offering(f"2 * {MINE}"), "reuses the name 'maxMine'"),
    "wrapper with no yield": (wrapper("return []"), "no yield in it"),
    "yield with no wrapper": (offering("(yield)", "chainstop_on_check()"), "needs wrapper=True"),
    "both styles": (wrapper("yield", "wrapper=True, hookwrapper"), "both wrapper and hookwrapper"),
    "wrapper returns nothing": (wrapper("yield"), "returned NoneType"),
    "wrapper empties, then raises": (wrapper("(yield).clear(); 1 / 0"), "ZeroDivisionError"),
    "wrapper repeats": (wrapper("return 2 * (yield)"), "belongs to chainstop"),
    "wrapper of a broken plugin": (
        wrapper("yield; return []") + offering("1 / 0", "chainstop_readers()"),
        "ZeroDivisionError",
    ),
    "built-in name, first": (
        offering(f"[{named('max_rhat')}]", mark="@chainstop.hookimpl(tryfirst=True)"),
        "belongs to chainstop",
    ),
    "async": (offering(MINE).replace("def ", "async def "), "never awaited"),
}
UNIMPORTABLE = {
    "missing import": ("import no_such_package", "No module named 'no_such_package'"),
    "syntax error": ("def (", "SyntaxError"),
    "exits": ("raise SystemExit(3)", "SystemExit"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay a package out as an installer does, in a folder on the path."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("CHAINSTOP_DISABLE_PLUGINS", raising=False)
    modules = []

    def install(name, source, entry_points=None):
        module = name.replace("-", "_")
        modules.append(module)
        (tmp_path / f"{module}.py").write_text(textwrap.dedent(source))
        info = tmp_path / f"{module}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(entry_points or f"[chainstop]\nit = {module}\n")
        importlib.invalidate_caches()
        return module

    yield install
    for module in modules:
        sys.modules.pop(module, None)


def monitored(x, **settings):
    monitor = chainstop.Monitor(burn=0, **settings)
    for start in range(0, x.shape[1], 70):
        if monitor.update(x[:, start : start + 70]):
            break
    return monitor.report


JUDGES = [chainstop.check, chainstop.replay, monitored]


def measured(measure, data):
    criterion = Criterion("maxMine", measure, below=1, consecutive=1)
    return chainstop.check(data, criteria=[criterion])


@pytest.fixture
def schools():
    """theta[Choate] is off in one chain; one element of theta, and all of `fixed`, are constant."""
    theta = ar1(draws=1500, shape=(3,), phi=0)
    theta[0, :, 1] += 0.4
    theta[..., 2] = 0
    dims = ("chain", "draw")
    posterior = xr.Dataset(
        {"mu": (dims, ar1(draws=1500, seed=1)), "theta": ((*dims, "school"), theta)},
        {"school": ["Hotchkiss", "Choate", "Deerfield"]},
    ).assign(fixed=lambda data: 0 * data["mu"] + 0.1)
    sample_stats = xr.Dataset({"lp": (dims, ar1(draws=1500, seed=2))})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": sample_stats})


class TestInstalled:
    @pytest.mark.parametrize("judge", JUDGES)
    def test_a_criterion_takes_part_with_no_further_step(self, install, judge):
        install("mean-shift", MEAN_SHIFT)
        report = judge(X)
        assert report.converged
        assert report.criteria["maxMeanShift"].consecutive == 3
        assert not judge(X, max_mean_shift=1e-6).converged
        assert "maxMeanShift" not in judge(X, maxMeanShift=None).criteria

    def test_it_skips_constants_and_labels_the_worst(self, install, schools):
        install("mean-shift", MEAN_SHIFT)
        found = chainstop.check(schools).criteria["maxMeanShift"]
        x = schools["posterior"]["theta"].values[..., 1]
        assert found.value == pytest.approx((x[0].mean() - x.mean()) / x.std())
        assert (found.worst, found.passed) == ("theta[Choate]", False)
        others = chainstop.check(schools, coords={"school": ["Hotchkiss", "Deerfield"]})
        assert others.criteria["maxMeanShift"].passed

    def test_the_report_records_plugins_and_versions(self, install):
        install("mean-shift", MEAN_SHIFT)
        plugins = Report.from_json(chainstop.check(X).to_json()).plugins
        assert (plugins["mean-shift"], plugins["chainstop"]) == ("1.2", version("chainstop"))

    @pytest.mark.parametrize("fault", [*BROKEN, *UNIMPORTABLE])
    def test_a_broken_one_is_named_and_left_out_and_the_rest_work(self, install, fault):
        source, cause = (BROKEN | UNIMPORTABLE)[fault]
        install("a-broken", source)
        install("z-sound", offering(f"[{named('maxSound')}]"))
        with pytest.warns(UserWarning, match=f"Plugin a-broken .*{re.escape(cause)}") as warned:
            report = chainstop.check(X)
        assert len(warned) == 1
        assert str(warned[0].message) in report.warnings
        assert report.converged
        assert "maxSound" in report.criteria
        assert "maxMine" not in report.criteria
        assert "a-broken" not in report.plugins

    @pytest.mark.parametrize("asking", [{"maxMine": True}, {"criteria": ["maxRhat", "maxMine"]}])
    def test_asking_for_a_broken_ones_criterion_is_an_error_that_says_why(self, install, asking):
        install("a-broken", "import no_such_package\n" + offering(MINE))
        with pytest.raises(chainstop.ChainstopError, match=r"'maxMine'.*a-broken.*no_such_package"):
            chainstop.check(X, **asking)

    def test_a_name_taken_by_another_plugin_names_both(self, install):
        install("b-second", offering(f"[{named('max_mine')}]"))
        install("a-first", offering(MINE))
        with pytest.warns(UserWarning, match="Plugin b-second reuses .* belongs to a-first"):
            assert "maxMine" in chainstop.check(X).criteria

    def test_damaged_entry_points_do_not_end_discovery(self, install):
        install("a-damaged", "", "[chainstop]\nno equals sign\n")
        install("b-unrelated", "", "[console_scripts]\nno equals sign\n")
        install("z-sound", offering(MINE))
        with pytest.warns(UserWarning, match="Plugin a-damaged has entry points that cannot be"):
            assert "maxMine" in chainstop.check(X).criteria

    def test_one_package_may_hold_several_plugins(self, install):
        source = offering(MINE) + textwrap.dedent(f"""
            class Second:
                @chainstop.hookimpl
                def chainstop_criteria(self):
                    yield {named("maxSecond")}
            second = Second()
        """)
        entries = "[chainstop]\na = several\nb = several:gone\nc = several:second\nd = several\n"
        install("several", source, entries)
        with pytest.warns(UserWarning, match="could not be imported from several:gone"):
            assert {"maxMine", "maxSecond"} <= chainstop.check(X).criteria.keys()

    def test_one_installed_since_the_last_run_is_found(self, install):
        assert "maxMine" not in chainstop.check(X).criteria
        install("mine", offering(MINE))
        assert "maxMine" in chainstop.check(X).criteria

    def test_passing_an_installed_plugin_again_is_harmless(self, install):
        module = importlib.import_module(install("mine", offering(MINE)))
        assert "maxMine" in chainstop.check(X, plugins=[module]).criteria

    def test_the_environment_turns_loading_off(self, install, monkeypatch):
        name = install("mine", offering(MINE))
        monkeypatch.setenv("CHAINSTOP_DISABLE_PLUGINS", "1")
        assert list(chainstop.check(X, maxMCSE=True).plugins) == ["chainstop"]
        assert name not in sys.modules
        with pytest.raises(chainstop.ChainstopError, match=r"maxMine.*CHAINSTOP_DISABLE_PLUGINS"):
            chainstop.check(X, maxMine=True)
        assert "maxMine" in chainstop.check(X, plugins=[importlib.import_module(name)]).criteria
        monkeypatch.setenv("CHAINSTOP_DISABLE_PLUGINS", "0")
        assert "maxMine" in chainstop.check(X).criteria


class TestPassed:
    @pytest.fixture
    def module(self, install):
        return lambda source: importlib.import_module(install("given", source, "[other]\n"))

    def test_it_lasts_for_one_run(self, module):
        plugin = module(MEAN_SHIFT + "__version__ = '3.1'")
        report = chainstop.check(X, plugins=[plugin])
        assert "maxMeanShift" in report.criteria
        assert report.plugins["given"] == "3.1"
        assert "maxMeanShift" not in chainstop.check(X).criteria

    @pytest.mark.parametrize("fault", BROKEN)
    def test_a_broken_one_is_an_error_before_any_sampling(self, module, fault):
        source, cause = BROKEN[fault]
        with pytest.raises(chainstop.ChainstopError, match=f"Plugin given .*{re.escape(cause)}"):
            chainstop.Monitor(plugins=[module(source)])

    def test_what_is_not_a_plugin(self):
        for wrong, remedy in [
            ("chainstop_coda", "Import it first"),
            (Criterion("maxMine", lambda: 0, below=1), "Put it in criteria="),
            (Recorder, "Give an instance"),
        ]:
            with pytest.raises(chainstop.ChainstopError, match=remedy):
                chainstop.check(X, plugins=[wrong])

    def test_specname_and_an_optional_hook_of_a_later_release(self, module):
        source = offering(MINE, "mine()", "@chainstop.hookimpl(specname='chainstop_criteria')")
        source += offering(None, "chainstop_later(x)", "@chainstop.hookimpl(optionalhook=True)")
        assert "maxMine" in chainstop.check(X, plugins=[module(source)]).criteria


class TestMeasure:
    def test_idata_is_arvizs_own_type_with_names_and_sample_stats(self, schools):
        seen = []
        measured(lambda idata: seen.append(idata) or 0.0, schools)
        idata = seen[-1]
        expected = "InferenceData" if version("arviz").startswith("0.") else "DataTree"
        assert type(idata).__name__ == expected
        assert idata.posterior["theta"].dims == ("chain", "draw", "school")
        assert idata.posterior["school"].values.tolist() == ["Hotchkiss", "Choate", "Deerfield"]
        assert np.array_equal(idata.sample_stats["lp"], schools["sample_stats"]["lp"])

    def test_idata_holds_the_kept_draws_so_far(self):
        seen = []
        spy = Criterion("maxMine", lambda idata: seen.append(idata.posterior["x"]) or 0.0, below=1)
        chainstop.replay(X, criteria=[spy], burn=30)
        assert [x.sizes["draw"] for x in seen] == [50, 100, 150, 200, 250]
        assert np.array_equal(seen[1], X[:, 30:130])

    @pytest.mark.parametrize(
        "measure",
        [
            lambda idata: idata.posterior["mu"].values.fill(0),
            lambda idata: idata.sample_stats["lp"].values.fill(0),
            lambda stats: stats.values.fill(0),
        ],
    )
    def test_the_draws_are_read_only(self, schools, measure):
        before = schools.copy(deep=True)
        assert any("read-only" in warning for warning in measured(measure, schools).warnings)
        assert schools.identical(before)
        assert schools["posterior"]["mu"].values.flags.writeable

    def test_one_criterion_cannot_change_what_the_next_sees(self):
        def vandal(idata, stats):
            idata.posterior["x"] = idata.posterior["x"] * 0
            for array in (stats.tau, stats.rhat, stats.gelman_rubin, stats.mean, stats.labels):
                array[:] = 1
            return 0.0

        spread = Criterion("minSpread", lambda idata: idata.posterior["x"].std(), above=0.5)
        others = [spread, "minAfactor", "maxRhat", "maxGR"]
        report = chainstop.check(X, criteria=[Criterion("maxMine", vandal, below=1), *others])
        del report.criteria["maxMine"]
        assert report.criteria == chainstop.check(X, criteria=others).criteria

    @pytest.mark.parametrize(
        ("measure", "worst"),
        [
            (lambda idata: float(idata.posterior["theta"].mean("draw").max()), None),
            (lambda idata: idata.posterior["theta"].mean("draw").max("chain"), "theta[Choate]"),
            (lambda idata: idata.posterior["theta"].mean("draw"), "theta[0, Choate]"),
            (lambda idata: xr.Dataset(idata.posterior.data_vars).mean("draw"), "theta[0, Choate]"),
            (
                lambda idata: xr.DataTree(xr.Dataset(idata.posterior.data_vars).mean("draw")),
                "theta[0, Choate]",
            ),
            (lambda stats: stats.values.mean(axis=1).max(axis=0), "theta[Choate]"),
        ],
        ids=["float", "DataArray", "2-D DataArray", "Dataset", "DataTree", "array"],
    )
    def test_the_worst_element_of_any_result_decides(self, schools, measure, worst):
        found = measured(measure, schools).criteria["maxMine"]
        expected = schools["posterior"]["theta"].values[0, :, 1].mean()
        assert (found.value, found.worst) == (pytest.approx(expected), worst)

    @pytest.mark.parametrize(
        "result",
        [np.nan, -np.inf, xr.DataArray([0, np.nan]), None, True, "0", {"x": 0}, [], xr.Dataset()],
        ids=lambda result: type(result).__name__,
    )
    def test_an_unusable_result_never_passes(self, result):
        assert not measured(lambda: result, X).converged

    @pytest.mark.parametrize("judge", JUDGES)
    @pytest.mark.parametrize("error", [RuntimeError("no luck"), SystemExit("no luck")])
    def test_one_that_raises_fails_and_is_named_once(self, judge, error, caplog):
        def measure():
            raise error

        report = judge(X, criteria=["maxRhat", Criterion("maxMine", measure, below=1)])
        assert (report.status, report.draws) == ("undetermined", 800)
        assert report.criteria["maxRhat"].passed
        assert sum("maxMine" in w and "no luck" in w for w in report.warnings) == 1
        assert caplog.text.count("no luck") == 1

    def test_raising_once_only_resets_the_streak(self):
        flaky = Criterion("maxMine", lambda stats: 0 / (stats.draws - 150), below=1)
        assert chainstop.replay(X, criteria=[flaky]).draws == 150 + 5 * 50


class Recorder:
    def __init__(self, fails_at=None):
        self.checks, self.reports, self.fails_at = [], [], fails_at

    @chainstop.hookimpl
    def chainstop_on_check(self, progress):
        self.checks.append(progress)
        if progress.draws == self.fails_at:
            raise OSError("disk full")

    @chainstop.hookimpl
    def chainstop_on_finish(self, *, report):
        self.reports.append(report)
        if self.fails_at == "end":
            raise OSError("disk full")


class TestObservers:
    @pytest.mark.parametrize("judge", [chainstop.replay, monitored])
    def test_each_check_and_the_end(self, judge):
        recorder = Recorder()
        report = judge(X, plugins=[recorder])
        assert report.draws == judge(X).draws < 800
        assert [p.draws for p in recorder.checks] == list(range(50, report.draws + 1, 50))
        last = recorder.checks[-1]
        assert isinstance(last, chainstop.Progress)
        assert all(r.streak >= r.consecutive for r in last.criteria.values())
        assert recorder.reports == [report]

    def test_check_shows_its_last_check_and_the_end(self):
        recorder = Recorder()
        report = chainstop.check(X, plugins=[recorder])
        assert [(p.draws, p.criteria) for p in recorder.checks] == [(800, report.criteria)]
        assert recorder.reports == [report]

    def test_a_run_that_reaches_its_cap_finishes_too(self):
        recorder = Recorder()
        with pytest.warns(chainstop.ConvergenceWarning):
            monitored(X, max_draws=120, plugins=[recorder])
        assert [report.stopped_by for report in recorder.reports] == ["cap"]

    @pytest.mark.parametrize("judge", JUDGES)
    @pytest.mark.parametrize("hook", ["chainstop_on_check", "chainstop_on_finish"])
    def test_one_that_raises_is_named_and_changes_nothing_else(self, judge, hook):
        at = 800 if judge is chainstop.check else 100
        broken, sound = Recorder(at if hook == "chainstop_on_check" else "end"), Recorder()
        report = judge(X, plugins=[broken, sound])
        assert (report.converged, report.draws) == (True, judge(X).draws)
        assert (
            sum(f"Recorder raised OSError: disk full in {hook}" in w for w in report.warnings) == 1
        )
        assert (sound.checks[-1].draws, len(sound.reports)) == (report.draws, 1)
        assert broken.checks[-1].draws == (report.draws if broken.fails_at == "end" else at)
        assert {"Recorder", "Recorder (2)"} <= report.plugins.keys()

    def test_an_installed_observer_names_only_what_it_wants(self, install):
        source = "calls = []\n" + offering("calls.append('check')", "chainstop_on_check()")
        source += offering("calls.append(*all)", "chainstop_on_finish(**all)")
        name = install("tracker", source)
        chainstop.check(X)
        assert sys.modules[name].calls == ["check", "report"]


def plugin(hook, function, **options):
    return type("Mine", (), {hook: staticmethod(chainstop.hookimpl(function, **options))})()


def test_a_run_can_be_copied_with_its_observers():
    told = []
    observer = plugin("chainstop_on_finish", lambda report: told.append(report.stopped_by))
    monitor = chainstop.Monitor(max_draws=100, plugins=[observer])
    monitor.update({"x": X[:, :10]})
    with pytest.warns(chainstop.ConvergenceWarning):
        copy.deepcopy(monitor).update({"x": X[:, 10:100]})
    assert (told, monitor.report.draws) == (["cap"], 10)


class TestOrder:
    def test_criteria_and_observers_go_in_order_of_loading_unless_they_ask(self, install):
        install("mine", offering(MINE))
        told = []
        asked = {"last": {"trylast": True}, "a": {}, "b": {}, "first": {"tryfirst": True}}
        plugins = []
        for name, options in asked.items():
            criteria = [Criterion(name, lambda: 0, below=1)]
            plugins += [
                plugin("chainstop_criteria", lambda mine=criteria: mine, **options),
                plugin("chainstop_on_finish", lambda name=name: told.append(name), **options),
            ]
        names = list(chainstop.check(X, plugins=plugins).criteria)
        assert told == ["first", "a", "b", "last"]
        assert names == ["first", *chainstop.check(X).criteria, "a", "b", "last"]

    def test_the_latest_plugins_readers_are_asked_first_unless_they_ask(self, tmp_path):
        asked = []

        def reading(*names, **options):
            mine = [
                chainstop.Reader(name, lambda *_, name=name: asked.append(name), np.load)
                for name in names
            ]
            return plugin("chainstop_readers", lambda: mine, **options)

        np.save(tmp_path / "x.npy", X)
        plugins = [reading("first", tryfirst=True), reading("a", "b"), reading("c")]
        chainstop.check(tmp_path / "x.npy", plugins=[*plugins, reading("never", trylast=True)])
        assert list(dict.fromkeys(asked)) == ["first", "c", "a", "b"]

    def test_equal_plugins_are_both_called(self):
        told = []

        @dataclass
        class Same:
            @chainstop.hookimpl
            def chainstop_on_finish(self):
                told.append(self)

        chainstop.check(X, plugins=[Same(), Same()])
        assert len(told) == 2


def _stricter(lists):
    return [[replace(c, below=1e-9) if c.name == "maxRhat" else c for c in its] for its in lists]


class TestWrappers:
    @pytest.mark.parametrize("style", ["wrapper", "hookwrapper"])
    def test_one_may_change_and_add_to_what_is_offered(self, style):
        mine = [Criterion("maxMine", lambda: 0, below=1)]

        def new():
            return [*_stricter((yield)), mine]

        def old():
            outcome = yield
            outcome.force_result([*_stricter(outcome.get_result()), mine])

        wrapping = plugin("chainstop_criteria", new if style == "wrapper" else old, **{style: True})
        report = chainstop.check(X, plugins=[wrapping], criteria=["maxRhat", "maxMine"])
        assert [result.passed for result in report.criteria.values()] == [False, True]

    def test_removing_every_criterion_is_an_error_and_not_a_pass(self):
        def nothing():
            yield
            return []

        with pytest.raises(chainstop.ChainstopError, match="No criterion is on"):
            chainstop.check(X, plugins=[plugin("chainstop_criteria", nothing, wrapper=True)])

    def test_they_surround_the_observers_and_hear_nothing_of_their_faults(self):
        told = []

        def new(*, report):
            told.append("new")
            told.append((yield))

        def old(**arguments):
            told.append(list(arguments))
            told.append((yield).get_result())

        hook = "chainstop_on_finish"
        plugins = [plugin(hook, lambda: 1 / 0), plugin(hook, lambda: told.append("inner") or 7)]
        plugins += [plugin(hook, new, wrapper=True), plugin(hook, old, hookwrapper=True)]
        report = chainstop.check(X, plugins=plugins)
        assert told == ["new", ["report"], "inner", [7], [7]]
        assert sum("was not called again" in warning for warning in report.warnings) == 1

    @pytest.mark.parametrize(
        ("style", "body", "cause"),
        [
            ("wrapper", "1 / 0; yield", "ZeroDivisionError"),
            ("wrapper", "yield; raise SystemExit(1)", "SystemExit"),
            ("wrapper", "return; yield", "did not yield"),
            ("wrapper", "yield; yield", "yielded twice"),
            ("hookwrapper", "1 / 0; yield", "ZeroDivisionError"),
            ("hookwrapper", "yield; 1 / 0", "ZeroDivisionError"),
            ("hookwrapper", "(yield).force_exception(OSError())", "OSError"),
            ("hookwrapper", "yield; yield", "yielded twice"),
        ],
    )
    def test_a_broken_one_is_named_once_and_changes_nothing_else(self, install, style, body, cause):
        source = wrapper(f"calls.append(1); {body}", style, "chainstop_on_check") + "calls = []"
        name, sound = install("a-broken", source), Recorder()
        report = monitored(X, plugins=[sound])
        assert report.converged
        assert [p.draws for p in sound.checks] == list(range(50, report.draws + 1, 50))
        assert sum("a-broken" in w and cause in w for w in report.warnings) == 1
        assert sys.modules[name].calls == [1]

    def test_what_an_observer_returns_reaches_them_as_it_is(self):
        told, handle = [], (line for line in ())

        def around():
            told.extend((yield))

        hook = "chainstop_on_finish"
        plugins = [plugin(hook, around, wrapper=True), plugin(hook, lambda: handle)]
        assert not chainstop.check(X, plugins=plugins).warnings
        assert told == [handle]

    def test_ctrl_c_in_an_observer_passes_through_and_they_clean_up(self):
        told = []

        def around():
            try:
                yield
            finally:
                told.append("closed")

        def interrupted():
            raise KeyboardInterrupt

        hook = "chainstop_on_check"
        with pytest.raises(KeyboardInterrupt):
            chainstop.check(
                X, plugins=[plugin(hook, around, wrapper=True), plugin(hook, interrupted)]
            )
        assert told == ["closed"]


@pytest.mark.parametrize("package", ["coda", "multivariate", "example"])
def test_the_plugin_packages_use_the_public_interface_alone(package):
    folder = ROOT / "plugins" / f"chainstop-{package}"
    sources = [
        path for path in folder.rglob("*.py") if "tests" not in path.relative_to(folder).parts
    ]
    text = "\n".join(path.read_text() for path in sources)
    assert not re.search(r"from chainstop[ .]|import chainstop\.", text)
    assert "hookimpl" in (used := set(re.findall(r"\bchainstop\.(\w+)", text)))
    assert used <= set(chainstop.__all__)
    assert set(re.findall(r"\bchainstop\.stats\.(\w+)", text)) <= set(chainstop.stats.__all__)
    assert not re.search(r"\b(stats|idata)\._", text)


@pytest.mark.parametrize(
    "file", ["chainstop_example.py", "pyproject.toml", "tests/test_spread_ratio.py"]
)
def test_the_tutorial_shows_the_example_plugins_files(file):
    text = (ROOT / "docs" / "plugins.md").read_text()
    shown = re.search(rf"`{file}`.*?```\w+\n(.*?)```", text, re.DOTALL)
    assert shown[1] == (ROOT / "plugins" / "chainstop-example" / file).read_text()


def test_the_reference_names_every_hook_field_and_statistic():
    names = [name for name in dir(hookspecs) if name.startswith("chainstop_")]
    names += [field.name for kind in (Criterion, chainstop.Progress) for field in fields(kind)]
    names += [name for name in dir(chainstop.Stats) if not name.startswith("_")]
    text = (ROOT / "docs" / "hooks.md").read_text()
    assert not [n for n in [*names, *chainstop.testing.__all__] if not re.search(rf"`{n}\b", text)]
