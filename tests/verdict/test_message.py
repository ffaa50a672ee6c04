"""What the verdict says, wherever it is shown, and that the manual says the same."""

import html
import json
import re
from pathlib import Path
from typing import get_args

import emcee
import numpy as np
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop import Criterion, Monitor, Report, check
from chainstop.criteria.built_in import chainstop_criteria
from chainstop.draws import Draws
from chainstop.report.data import Cause
from chainstop.report.views.criteria import progress_rows, report_rows
from chainstop.report.views.live import final_panel
from chainstop.report.views.text import warning_text
from chainstop.runs.live import LiveRun
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.entry_point import EntryPoint

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "troubleshooting.md").read_text(encoding="utf-8")
X, SLOW = ar1(4, 1000, phi=0.1), ar1(4, 300, phi=0.8)
ONE = np.array([0, 0, 0, 1])[:, None]


def nuts(x, diverging=None, energy=None):
    diverging = np.zeros(x.shape, bool) if diverging is None else diverging
    energy = ar1(*x.shape, phi=0) if energy is None else energy
    return Draws({"x": x}, {"diverging": diverging, "energy": energy})


def live(way, x=SLOW, **settings):
    run = LiveRun(
        parse_settings(settings), Draws({"x": x}), max_draws=x.shape[1], entry_point=EntryPoint(way)
    )
    run.feed({"x": x})
    return run.finish()


#: For each row of the manual: a run with that symptom, and words that the two remedies share.
SYMPTOMS = {
    "more draws per": (lambda: check(SLOW), "draws"),
    "meets the usual standard": (lambda: check(X, maxTailError=0.02), "draws"),
    "the default rule waits for": (lambda: live("callback", X[:, :450]), "min_draws=0"),
    "too few to judge": (lambda: check(X[:, :3]), "draws"),
    "divergences in": (lambda: check(nuts(SLOW, SLOW < -1.5)), "target_accept"),
    "E-BFMI is": (lambda: check(nuts(X, None, ar1(phi=0.98)), minBFMI=True), "reparameterise"),
    "are a transient": (lambda: check(X + 30 * 0.97 ** np.arange(1000)), "drop the start with"),
    "The log probability is -inf": (
        lambda: check(Draws({"x": X * (1 - ONE)}, {"lp": np.where(ONE, -np.inf, X)})),
        "start every chain inside the prior",
    ),
    "stranded": (lambda: check(Draws({"x": X + 9 * ONE}, {"lp": X - 40 * ONE})), "coords"),
    "as an angle does": (lambda: check(X + 360 * ONE), "judge it as one with"),
    "in different places": (lambda: check(X + 4 * ONE), "reparameterise the model, or use temper"),
    "have different spreads": (lambda: check(X * (1 + 3 * ONE)), "or tune for longer"),
    "frozen": (lambda: check(X * (1 - ONE)), "restart from better initial values"),
    "never moved": (
        lambda: check(Draws({"x": X, "k": 0 * X}, free=frozenset("xk"))),
        "check the starting point and the step size",
    ),
    "is running away": (lambda: check(X * 1.03 ** np.arange(1000)), "a proper prior, or bounds"),
    "grows in step with the run": (
        lambda: check(np.cumsum(ar1(4, 5000, phi=0), axis=1)),
        "a parameter that is not identified",
    ),
    "must be (chain, draw, ...)": (lambda: check(X.T), "array.swapaxes(0, 1)"),
    "NaN or infinity among the draws": (
        lambda: check(np.where(X > 3, np.nan, X)),
        "leave the variable out with",
    ),
    "are identical": (lambda: check(X[[0, 0, 1]]), "give each chain its own seed"),
    "could not be evaluated": (lambda: check(X, minBFMI=True), "mend it, or turn it off"),
    "Sample the model with MCMC": (lambda: check(Draws({"x": SLOW}, not_mcmc="ADVI")), "with mcmc"),
}
CAUSES = {
    words: cause or None
    for words, cause in re.findall(r"(?m)^\| `([^`]*)` \| (?:`(\w+)`|None) \|", MANUAL)
    if words in SYMPTOMS
}
ROWS = dict(re.findall(r"(?m)^\| `(.*?)` \|.*\| (.*) \|$", MANUAL))


def test_the_manual_has_a_row_for_every_cause():
    assert ROWS.keys() == SYMPTOMS.keys()
    assert set(CAUSES.values()) == {*get_args(Cause), None}


@pytest.mark.parametrize("symptom", SYMPTOMS)
def test_a_message_is_short_plain_the_same_everywhere_and_as_the_manual_says(symptom):
    make, remedy = SYMPTOMS[symptom]
    report = make()
    message = report.message
    assert symptom in message
    assert remedy in message.lower()
    assert remedy in ROWS[symptom].lower()
    assert report.cause == CAUSES[symptom] == Report.from_json(report.to_json()).cause
    assert len(re.findall(r"\.(?: [A-Za-z]|$)", message.partition(" The next likeliest")[0])) <= 3
    assert set(re.findall(r"m(?:in|ax)[A-Z]\w+", message)) <= {"minBFMI"}
    assert message in " ".join(str(report).split())
    assert message in html.unescape(report._repr_html_())
    assert message in warning_text(report)
    assert max(map(len, str(report).splitlines())) <= 80


@pytest.mark.parametrize("name", ["divergence_time", "a divergence", "is frozen", "stranded x"])
def test_a_variables_name_does_not_change_the_cause(name):
    report = check({name: SLOW})
    assert report.cause == "short"
    assert str(report).startswith("Not converged: needs more draws")


def test_the_manual_shows_a_real_report():
    shown = str(check(chainstop.testing.ar1(draws=500, tau=10)))
    assert shown in (DOCS / "report.md").read_text(encoding="utf-8")
    page = (DOCS / "paper.md").read_text(encoding="utf-8")
    methods = check(chainstop.testing.ar1(draws=3000, tau=2), preset="stan").methods()
    assert methods.partition(", by the criteria")[2] in " ".join(page.split())


@pytest.mark.parametrize(
    ("way", "cap", "line"),
    [
        ("callback", " draws=300", "idata = chainstop.sample(resume=idata)"),
        ("sample", " draws=300", "idata = chainstop.sample(resume=idata)"),
        ("nutpie", "max_draws=300", "idata = chainstop.sample(resume=run.idata)"),
        ("emcee", "max_draws=300", "run = chainstop.run_emcee(sampler)"),
        ("zeus", "max_draws=300", "run = chainstop.run_zeus(sampler)"),
        ("numpyro", "max_draws=300", "max_draws"),
        ("Monitor", "max_draws=300", "max_draws"),
    ],
)
def test_the_cap_is_named_with_the_line_that_goes_past_it(way, cap, line):
    report = live(way)
    assert f"{cap} was the cap" in report.message
    assert line in report.message.rpartition("was the cap")[2]
    assert line in str(report)
    assert f"`{line}`" in MANUAL


def test_resuming_is_given_room_and_the_settings():
    report = live("callback", minBulkESS=20_000)
    assert int(re.search(r"resume=idata, draws=(\d+)", report.message)[1]) > report.draws_needed
    assert "minBulkESS=20000)" in report.message
    assert "sample(resume=idata, minTz=False)" in live("sample", minTz=None).message


@pytest.mark.parametrize("draws", [2, 300])
@pytest.mark.parametrize("library", ["pymc", "nutpie", "cmdstanpy"])
def test_a_saved_run_is_told_to_resume_only_if_it_can(library, draws):
    data = xr.Dataset({"x": (("chain", "draw"), SLOW[:, :draws])})
    message = check(data.assign_attrs(inference_library=library, sampling_time=1)).message
    assert ("idata = chainstop.sample(resume=idata)" in message) == (library != "cmdstanpy")
    assert "cap" not in message


def test_a_time_limit_is_named():
    monitor = Monitor(max_time=1e-9, burn=0)
    monitor.update(SLOW)
    assert "max_time=1e-09 ended the run" in monitor.report.message


def test_thinned_counts_are_stored_steps_and_the_line_goes_on():
    sampler = emcee.EnsembleSampler(16, 1, lambda w: -0.5 * w[:, 0] ** 2, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    run = chainstop.run_emcee(sampler, ar1(16, 1), max_draws=100, thin_by=3)
    stored, steps = re.search(
        r"about (\S+) more draws per walker, counted in stored steps \((\S+) ", run.report.message
    ).groups()
    assert int(steps.replace(",", "")) == 3 * int(stored.replace(",", ""))
    (line,) = re.findall(r"run = (chainstop.run_emcee\(sampler, thin_by=3\))", run.report.message)
    report = eval(line).report
    assert report.converged
    assert "stored steps" in report.message


@pytest.mark.slow
def test_the_precision_claimed_is_the_true_one():
    truth, sd = np.exp(0.5 * np.array([-1.645, 0.25, 1.645])), 0.6039
    missed, tight = [], []
    for seed in range(40):
        z = ar1(4, 1500, phi=0.3, seed=seed)
        skewed = np.exp(0.5 * z)
        message = check(
            {"even": ar1(4, 1500, phi=0, seed=99), "skewed": skewed}, preset="stan"
        ).message
        margin = float(re.search(r"within (\S+) posterior sd", message)[1])
        found = np.quantile(skewed, 0.05), skewed.mean(), np.quantile(skewed, 0.95)
        missed.append(abs(found - truth).max() / sd > margin)
        tight.append(abs(found - truth).max() / sd > margin / 3)
        assert "(skewed is the least precise)" in message
    assert sum(missed) <= 5
    assert sum(tight) >= 10


@pytest.mark.parametrize("others", [{}, {"x": ar1(4, 2000, phi=0)}])
def test_no_precision_is_claimed_for_a_mean_that_may_not_exist(others):
    report = check({"ratio": chainstop.testing.heavy_tails(draws=2000, df=1), **others})
    assert report.converged
    claim = "except for the heavy-tailed ratio." if others else "ratio may have no mean or sd."
    assert report.message.endswith(claim)
    assert ("every mean" in report.message) == bool(others)
    (warning,) = report.warnings
    assert warning.startswith("The tails of ratio are too heavy for an sd")
    assert report.parameters["pareto_k"].dropna().to_dict() == {"ratio": pytest.approx(1, abs=0.3)}
    assert report._repr_html_().count("<td>n/a</td>") == 3
    assert "ratio were too heavy" in Report.from_json(report.to_json()).methods()


def test_a_healthy_run_has_no_word_of_tails_or_angles():
    report = check(np.exp(0.5 * ar1(4, 2000, (50,), phi=0)))
    assert (report.converged, report.warnings) == (True, [])
    assert not {"pareto_k", "period"} & set(report.parameters)


@pytest.mark.parametrize("x", [X, SLOW], ids=["converged", "short"])
def test_divergences_show_once_in_the_verdict_and_in_the_last_panel(x):
    report = check(nuts(x, x == x.max()))
    said = f"1 divergence in {x.size:,} draws"
    assert (said in report.message) == report.converged == (x is X)
    assert " ".join(str(report).split()).count(said) == 1
    assert said in " ".join(" ".join(line for _, line in final_panel(report, 79)).split())


def test_the_usual_standard_is_claimed_only_when_it_is_met():
    assert "usual standard" not in check(SLOW).message
    message = check(X, maxTailError=0.02).message
    assert (
        "usual standard (R-hat under 1.01, ESS over 400), but the 5% and 95% quantiles" in message
    )


def test_a_short_streak_is_not_a_pass():
    report = live("Monitor", X[:, :200], min_draws=0, consecutive=9, criteria=["minBulkESS"])
    (row,) = report_rows(report)
    assert (report.criteria["minBulkESS"].passed, row.state) == (True, "waiting")
    assert f"wait {row.streak}" in str(report)
    assert f"hold for {9 - int(row.streak[0])} more checks" in report.message


def test_a_run_that_waits_for_the_floor_is_not_all_green():
    for report, floor in (live("sample", X[:, :450]), "500"), (check(X[:, :350]), "400"):
        assert f"waits for {floor} draws" in report.message
        assert report_rows(report)[-1][3:6] == (f">= {floor}", "", "waiting")


def test_a_good_value_that_a_fault_blocks_is_not_shown_as_failing():
    assert "blocked" in {row.state for row in report_rows(check(X[[0, 0, 1]]))}


def test_a_failure_that_was_not_evaluated_again_is_shown_as_past():
    states = []

    class Observer:
        @chainstop.hookimpl
        def chainstop_on_check(self, progress):
            states.extend(row.state for row in progress_rows(progress) if row.name == "minBulkESS")

    live("Monitor", SLOW, plugins=[Observer()])
    assert states[:3] == ["skipped", "FAIL", "FAIL"]
    assert "was FAIL" in states[3:]
    assert "skipped" not in states[3:]


def test_every_criterion_has_its_meaning_even_in_a_stored_report():
    assert all(criterion.meaning and criterion.shortfall for criterion in chainstop_criteria())
    assert "meanings" not in json.loads(check(X).to_json())
    mine = Criterion("mine", lambda: 2.0, below=1, description="how far my own check is from zero")
    report = Report.from_json(check(X, criteria=[mine, "maxRhat"]).to_json())
    assert "the criterion mine is 2 (needs < 1)" in report.message
    for view in (str(report), report._repr_html_()):
        assert mine.description in view
        assert "chains differ (R-hat)" in view


def test_a_long_label_is_whole_and_within_the_width():
    name = "a_parameter_with_a_very_long_name"
    lines = str(check({name: SLOW})).splitlines()
    assert lines[-1] == f"  (1) {name}"
    assert lines[-2].endswith("  (1)")
    assert max(map(len, lines)) <= 80


def test_constant_elements_take_one_line_for_each_variable():
    x = ar1(4, 1000, (3, 20), phi=0) * np.array([1, 0, 0])[:, None]
    report = check({"a": x, "b": x[:, :, :2], "one": 0 * X})
    assert report.warnings[:3] == [
        "Skipped as constant: 40 of the 60 elements of a, from a[1, 0].",
        "Skipped as constant: 20 of the 40 elements of b, from b[1, 0].",
        "Skipped as constant: one.",
    ]


def test_burn_in_and_thinning_are_not_suggested_for_nuts():
    report = check(nuts(SLOW))
    assert report.parameters.loc["x", ["suggested_burn", "suggested_thin"]].tolist() == [0, 1]
    assert "suggested" not in report._repr_html_()
    assert "suggested thinning" in check(SLOW)._repr_html_()
