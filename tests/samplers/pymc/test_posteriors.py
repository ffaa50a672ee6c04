"""With the default rule, a stopped run is right, and check and replay agree with it."""

import json
import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from posteriordb import posterior

import chainstop

EXAMPLE = Path(__file__).parents[3] / "examples" / "eight_schools.py"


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


@pytest.mark.parametrize("name", ["kidiq", "sblrc"])
@pytest.mark.usefixtures("data_dir")
# Early in tuning, NUTS tries points at which the densities overflow.
@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning:(pymc|pytensor|numpy)")
def test_posteriordb(name):
    model, reference = posterior(name)
    from_one = range(1, 1 + sum(label.startswith("beta[") for label in reference))
    stop = chainstop.Stop()
    with model:
        idata = pm.sample(
            20_000,
            tune=400,
            chains=4,
            cores=1,
            init="adapt_diag",
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            idata_kwargs={"dims": {"beta": ["k"]}, "coords": {"k": from_one}},
            callback=stop,
        )
    assert_matches(stop.report, reference)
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
