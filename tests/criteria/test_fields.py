"""A plugin's criterion can have all that a built-in one has."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from chains import ar1

import chainstop
from chainstop import Criterion, SettingError, check, hookimpl, replay
from chainstop.criteria import Hopeless
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.draws import Draws

SOURCE = Path(chainstop.__file__).parent
FAST, SLOW = ar1(4, 1500, (3,), phi=0), ar1(4, 300, (3,), phi=0.8)


def offering(*criteria):
    class Plugin:
        @hookimpl
        def chainstop_criteria(self):
            return criteria

    return Plugin()


def test_a_criterion_is_named_only_in_its_own_file_and_in_the_lists():
    """Docstrings and sentences may mention one. No code may hold its bare name or its constant."""
    lists = {"criteria/built_in.py", "rule/defaults.py", "rule/presets.py", "settings/keywords.py"}
    names = {criterion.name for criterion in chainstop_criteria()}
    constants = {name for name in vars(chainstop.criteria.built_in) if name.isupper()}
    found = {}
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            word = node.value if isinstance(node, ast.Constant) else getattr(node, "id", None)
            if isinstance(word, str) and word in names | constants:
                found.setdefault(word, set()).add(path.relative_to(SOURCE).as_posix())
    assert found.keys() == names | constants
    assert {word: len(files - lists) for word, files in found.items()} == dict.fromkeys(found, 1)


@pytest.mark.parametrize("criterion", chainstop_criteria(), ids=lambda criterion: criterion.name)
def test_a_copy_under_another_name_is_reported_alike(criterion):
    stats = {"diverging": SLOW[..., 0] > 1.5, "energy": ar1(4, 300, phi=0.98)}
    run = Draws({"x": SLOW}, stats, ensemble=np.arange(4) // 2)
    unmet = criterion.with_threshold(1e6 if criterion.above else 1e-9)
    original, copy = (check(run, criteria=[c]) for c in (unmet, replace(unmet, name="mine")))
    assert not original.converged
    assert (copy.status, copy.cause, copy.message) == (
        original.status,
        original.cause,
        original.message,
    )
    assert copy.meanings == {"mine": criterion.meaning}


def test_its_words_and_rank_make_the_message():
    words = "the draws of {who} wander in {chains} (τ {value}, against {limit})"
    mine = Criterion("maxTau", lambda stats: stats.tau, below=2, separable=True, shortfall=words)
    message = check(SLOW, criteria=["minBulkESS", mine]).message
    assert message.index("wander in the chains (τ") < message.index("too few effective")
    assert all(f"x[{at}]" in message.partition("wander")[0] for at in range(3))
    message = check(SLOW, criteria=["minBulkESS", replace(mine, rank=1000)]).message
    assert message.index("wander") > message.index("too few effective")


@pytest.mark.parametrize("side", ["above", "below"])
def test_its_early_limit_holds_a_short_run_back(side):
    limits = {"above": lambda _, at, share: at / share, "below": lambda _, at, share: at * share}
    threshold = {"above": 0.91, "below": 1.1}[side]
    mine = Criterion("mine", lambda: 1.0, **{side: threshold})
    assert replay(FAST, plugins=[offering(mine)]).draws < 950
    early = offering(replace(mine, early_limit=limits[side]))
    assert replay(FAST, plugins=[early]).draws in (950, 1000)
    assert check(FAST[:, :500], plugins=[early]).converged


@pytest.mark.parametrize(
    ("cause", "shown"), [("modes", "modes"), ("unheard of", None), (None,) * 2]
)
def test_it_can_say_that_more_draws_are_hopeless(cause, shown):
    def hopeless(idata, threshold):
        return Hopeless(f"{idata.posterior.sizes['chain']} chains never reach {threshold}.", cause)

    mine = Criterion("mine", lambda: 0.0, above=1, hopeless=hopeless)
    report = replay(FAST, criteria=[mine], give_up=True)
    assert (report.status, report.cause, report.stopped_by) == ("not_mixing", shown, "gave_up")
    assert report.message.startswith("4 chains never reach 1.0.")


def test_an_early_limit_or_a_test_that_raises_is_named_and_passes_nothing():
    def broken(*_):
        raise RuntimeError("oops")

    mine = Criterion("mine", lambda: 0.0, below=1, early_limit=broken)
    report = replay(FAST, plugins=[offering(mine)])
    assert report.draws == 1000
    assert sum("mine's early_limit raised RuntimeError" in w for w in report.warnings) == 1
    report = check(FAST, criteria=[Criterion("mine", lambda: 2.0, below=1, hopeless=broken)])
    assert report.status == "needs_more_draws"
    assert sum("mine's hopeless raised RuntimeError" in w for w in report.warnings) == 1


def test_its_options_are_applied_once_and_before_sampling():
    calls = []

    def configure(options):
        calls.append(options)
        return Criterion("mine", lambda: 0.0, below=options["most"])

    options = {"most": 2}
    plugin = offering(Criterion("mine", lambda: 0.0, below=1, configure=configure))
    monitor = chainstop.Monitor(plugins=[plugin], mine=options, every=50)
    options.clear()
    assert monitor.update(FAST)
    assert monitor.report.criteria["mine"].threshold == 2
    assert monitor.report.settings == {"mine": {"most": 2}, "plugins": ["Plugin"]}
    assert calls == [{"most": 2}]


def test_only_a_nonnegative_criterion_refuses_a_negative_threshold():
    mine = Criterion("mine", lambda: 0.0, above=1)
    assert check(FAST, criteria=[mine], mine=-1).converged
    with pytest.raises(SettingError, match="cannot be negative"):
        check(FAST, criteria=[replace(mine, nonnegative=True)], mine=-1)


def test_only_a_criterion_for_short_chains_judges_them():
    mine = Criterion("mine", lambda: 0.0, below=1, consecutive=1)
    assert check(FAST[:, :10], criteria=[mine]).cause == "too_few"
    assert check(FAST[:, :10], criteria=[replace(mine, short_chains=True)]).converged


def test_the_plot_of_its_statistic_shows_its_threshold():
    mine = Criterion("mine", lambda stats: stats.ess_tail, above=777, statistic="ess_tail")
    figure = chainstop.plots.ess(SLOW, criteria=["mine"], plugins=[offering(mine)])
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert "tail needs 777" in labels


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"shortfall": "{whom} fails"}, "no placeholders but"),
        ({"shortfall": "{"}, "no placeholders but"),
        ({"shortfall": "{who} fails"}, "cannot begin with"),
        ({"shortfall": None}, "must be text"),
        ({"statistic": "rhat"}, "must be one of"),
        ({"rank": "first"}, "rank"),
        ({"joint": True, "measure": lambda idata: 0}, "is joint"),
    ],
)
def test_a_bad_field_fails_when_the_criterion_is_made(fields, message):
    with pytest.raises(SettingError, match=message):
        Criterion(**{"name": "mine", "measure": lambda: 0, "above": 1, **fields})
