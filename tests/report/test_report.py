import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from chains import ar1

import chainstop
from chainstop import ChainstopError, Criterion, Monitor, Report, check, replay
from chainstop.draws import Draws
from chainstop.report import Warmup
from chainstop.wording import number

KEYS = "schema converged status stopped_by chains draws burn draws_needed warnings criteria history"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    "report",
    [
        replay(ar1(4, 3000, (2,), phi=0)),
        check(ar1(2, 100)),
        check(np.full((2, 100), np.nan)),
        check(ar1(2, 2)),
        check({"NaN": ar1(2, 100)}, criteria=[Criterion("endless", lambda: -np.inf, below=0)]),
    ],
)
def test_json_is_strict_and_round_trips(report):
    assert set(KEYS.split()) <= set(strict(report.to_json()))
    again = Report.from_json(report.to_json())
    assert again == report
    assert str(again) == str(report)
    assert again.history.identical(report.history)
    assert again.parameters.equals(report.parameters)


def test_a_report_stored_with_schema_1_opens_whole():
    text = (Path(__file__).parents[1] / "stored" / "report_schema_1.json").read_text()
    report = Report.from_json(text)
    assert (report.converged, report.chains) == (True, 4)
    stored, now = strict(text), strict(report.to_json())
    assert {key: now[key] for key in stored if key != "schema"} == {
        key: value for key, value in stored.items() if key != "schema"
    }


OLD_REPORTS = json.loads((Path(__file__).parents[1] / "stored" / "causes_0.1.json").read_text())


@pytest.mark.parametrize(("cause", "status", "message"), OLD_REPORTS)
def test_a_report_stored_without_a_cause_opens_with_it(cause, status, message):
    text = (Path(__file__).parents[1] / "stored" / "report_schema_1.json").read_text()
    report = Report.from_json(json.dumps({**strict(text), "status": status, "message": message}))
    assert (report.cause, report.warmup) == (cause, None)
    old = Report.__new__(Report)
    vars(old).update({k: v for k, v in vars(report).items() if k not in {"cause", "warmup"}})
    assert pickle.loads(pickle.dumps(old)).cause == cause


@pytest.mark.parametrize(("release", "cause"), [("5483535", None), ("021aab3", "modes")])
def test_released_reports_open_with_their_cause(data_dir, release, cause):
    folder = data_dir.parent / "released" / release
    assert Report.from_json((folder / "report.json").read_text()).cause == cause
    report = pickle.loads((folder / "run.pickle").read_bytes()).report
    assert vars(report)["cause"] == Report.from_json(report.to_json()).cause
    assert (report.cause is None) == report.converged


@pytest.mark.parametrize(("reason", "words"), [("settled", "had settled"), ("limit", "its limit")])
def test_a_chosen_warm_up_is_stored_and_shown(reason, words):
    plain = check(ar1(2, 100))
    report = Report.from_json(replace(plain, warmup=Warmup(1250, reason)).to_json())
    assert report.warmup == Warmup(1250, reason)
    for view in (" ".join(str(report).split()), report._repr_html_()):
        assert "Warm-up ended after 1,250 draws" in view
        assert words in view
    assert "Warm-up" not in str(plain)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "not a chainstop"), ("[]", "not a chainstop"), ('{"schema": 99}', "Upgrade")],
)
def test_foreign_json_is_refused(text, message):
    with pytest.raises(ChainstopError, match=message):
        Report.from_json(text)


def test_a_large_report_survives_netcdf(tmp_path):
    monitor = Monitor()
    monitor.update({"θ": ar1(2, 60, (2000,))})
    monitor.idata.to_netcdf(tmp_path / "run.nc")
    with az.rc_context({"data.load": "eager"} if az.__version__ < "1" else {}):
        loaded = az.from_netcdf(tmp_path / "run.nc")
    assert Report.from_idata(loaded) == monitor.report
    loaded.close()


def test_draws_without_a_report_say_so():
    monitor = Monitor()
    monitor.update(ar1(2, 60))
    idata = monitor.idata
    idata.posterior.attrs.clear()
    with pytest.raises(ChainstopError, match="No report"):
        Report.from_idata(idata)


def test_a_report_is_true_only_if_converged():
    assert check(ar1(4, 4000, phi=0))
    assert not check(ar1(4, 100, phi=0.9))


def test_text_leads_with_the_verdict_and_what_to_do():
    lines = str(check(ar1(4, 2000, phi=0.9))).splitlines()
    assert lines[0] == "Not converged: needs more draws (4 chains of 2,000 draws)"
    assert lines[1].startswith("There are too few effective draws of x ")
    assert "more draws per chain" in " ".join(lines)


def test_the_paragraph_for_a_paper_gives_true_bounds():
    x = ar1(4, 1500, (3,), phi=0.3)
    draws = Draws({"x": x}, {"diverging": x[..., 0] == x[:, 100:, 0].max()})
    report = replace(check(draws, burn=100), warmup=Warmup(300, "settled"))
    text = Report.from_json(report.to_json()).methods()
    assert text.startswith(
        "We ran 4 chains and kept 1,400 draws from each, after a warm-up of 300 draws and a "
        f"discarded burn-in of 100. Convergence was assessed with chainstop {chainstop.__version__}"
    )
    assert "maxRhat < 1.01" in text
    assert "The run met them all. Over 3 scalar parameters" in text
    assert text.endswith("It had 1 divergent transition.")
    found = re.search(r"at most (\S+), .* at least (\S+) and (\S+) \(", text).groups()
    rhat, bulk, tail = (float(figure.replace(",", "")) for figure in found)
    kept = x[:, 100:].transpose(2, 0, 1)
    assert 0 <= rhat - max(az.rhat(each) for each in kept) < 0.001
    assert 0 <= min(az.ess(each, method="bulk") for each in kept) - bulk < 1
    assert 0 <= report.parameters["ess_tail"].min() - tail < 1


@pytest.mark.parametrize("x", [ar1(2, 2), ar1(2, 100), np.full((2, 100), np.nan)])
def test_the_paragraph_for_a_paper_admits_a_failure(x):
    text = check(x).methods()
    assert "did not converge" in text
    assert not re.search("nan|divergent", text)


def test_an_old_report_recovers_its_divergences_from_its_warning():
    stored = strict(check(ar1(2, 100)).to_json())
    del stored["divergences"]
    stored["warnings"] = ["1,204 divergences in 4,000 draws: the sampler may have missed part."]
    assert Report.from_json(json.dumps(stored)).divergences == 1204


def test_names_cannot_steer_the_terminal():
    text = str(check({"a\x1b[2J\nb": ar1(2, 100)}))
    assert "\x1b" not in text
    assert r"a\x1b[2J\nb" in text


@pytest.mark.parametrize(
    ("value", "threshold", "text"),
    [
        (1.01004, 1.01, "1.01004"),
        (399.99, 400, "399.99"),
        (1234.5, 1, "1,234"),
        (0.03, 0.03, "0.03"),
    ],
)
def test_a_value_never_rounds_to_its_threshold(value, threshold, text):
    assert number(value, threshold) == text


def test_the_parameter_table_recovers_ar1s_truth():
    row = check(ar1(8, 20_000, phi=0.8)).parameters.loc["x"]
    assert row[["tau", "inflation", "lag1"]].tolist() == pytest.approx([9, 9, 0.8], rel=0.05)
    assert row["mcse_mean"] == pytest.approx(3 / 400, rel=0.05)
    assert row["n_over_tau"] == pytest.approx(20_000 / row["tau"])
    assert (row["suggested_burn"], row["suggested_thin"]) == (np.ceil(2 * row["tau"]), 4)
