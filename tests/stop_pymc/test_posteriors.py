"""With the default rule, a stopped run is right, and check and replay agree with it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import chainstop

EXAMPLE = Path(__file__).parents[2] / "examples" / "eight_schools.py"


def kidiq(data):
    # Centred only for the sampler's sake: a flat prior is the same in either form.
    iq = np.array(data["mom_iq"])
    middle, slope = pm.Flat("middle", initval=80.0), pm.Flat("slope")
    pm.Deterministic("beta", pt.stack([middle - slope * iq.mean(), slope]))
    sigma = pm.HalfCauchy("sigma", 2.5)
    pm.Normal("score", middle + slope * (iq - iq.mean()), sigma, observed=data["kid_score"])


def regression(data):
    beta = pm.Normal("beta", 0, 10, shape=data["D"], initval=np.ones(data["D"]))
    mean = (np.array(data["X"]) * beta).sum(axis=1)
    pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=data["y"])


def garch(data):
    y = np.array(data["y"])
    mu, alpha0 = pm.Flat("mu", initval=5.0), pm.HalfFlat("alpha0")
    # A flat prior on the triangle alpha1 + beta1 < 1.
    weights = pm.Dirichlet("weights", np.ones(3))
    alpha1, beta1 = pm.Deterministic("alpha1", weights[0]), pm.Deterministic("beta1", weights[1])
    # The recursion, unrolled: v[t] is the sum over s <= t of beta1^(t-s) shock[s].
    shocks = pt.concatenate([[data["sigma1"] ** 2], alpha0 + alpha1 * (y[:-1] - mu) ** 2])
    decay = pt.exp(np.arange(len(y)) * pt.log(beta1))
    pm.Normal("y", mu, pt.sqrt(decay * pt.cumsum(shocks / decay)), observed=y)


def assert_matches(report, reference):
    assert (report.converged, report.stopped_by) == (True, "criteria")
    for label, known in reference.items():
        row = report.parameters.loc[label]
        error = np.hypot(row["mcse_mean"], known["mcse_mean"])
        assert abs(row["mean"] - known["mean"]) < 4 * error, label


def assert_offline_agrees(report, idata):
    assert idata["posterior"].sizes["draw"] == report.draws
    assert chainstop.check(idata).converged
    replayed = chainstop.replay(idata)
    assert (replayed.stopped_by, replayed.draws) == ("criteria", report.draws)


@pytest.mark.parametrize(
    ("name", "build"),
    [("kidiq-kidscore_momiq", kidiq), ("sblrc-blr", regression), ("garch-garch11", garch)],
)
def test_posteriordb(data_dir, name, build):
    known = json.loads((data_dir / "models" / f"{name}.json").read_text())
    stop = chainstop.Stop()
    with pm.Model(coords={"k": range(1, known["data"].get("D", 2) + 1)}):
        build(known["data"])
        idata = pm.sample(
            20_000,
            tune=400,
            chains=4,
            cores=1,
            init="adapt_diag",
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            idata_kwargs={"dims": {"beta": ["k"]}},
            callback=stop,
        )
    assert_matches(stop.report, known["reference"])
    assert_offline_agrees(stop.report, stop.attach(idata))


def test_the_eight_schools_example(data_dir, capsys, monkeypatch):
    attached, attach = [], chainstop.Stop.attach
    monkeypatch.setattr(chainstop.Stop, "attach", lambda *args: attached.append(attach(*args)))
    schools = runpy.run_path(str(EXAMPLE), run_name="__main__")["SCHOOLS"]
    assert "Converged (4 chains of" in capsys.readouterr().out

    [idata] = attached
    report = chainstop.Report.from_idata(idata)
    path = data_dir / "models" / "eight_schools-eight_schools_noncentered.json"
    labels = {f"theta[{j}]": f"theta[{school}]" for j, school in enumerate(schools, 1)}
    reference = json.loads(path.read_text())["reference"]
    assert_matches(report, {labels.get(label, label): row for label, row in reference.items()})
    assert_offline_agrees(report, idata)
