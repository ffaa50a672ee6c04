"""PyMC-BART saves its trees on its last draw, and without them predicts the mean of y."""

import json
import os
import subprocess
import sys

import bart_case
import numpy as np
import pytest
from bart_case import NOISE, fit, prediction_error

import chainstop

SOON = {"criteria": ["minAfactor"], "minAfactor": 1, "consecutive": 3}
LAYOUTS = [{"cores": 1}, {"cores": 2, "chains": 3}]
# Each spawned worker compiles afresh, so that is left to ask for.
if os.environ.get("CHAINSTOP_TEST_ALL_SPAWN"):
    LAYOUTS.append({"cores": 2, "mp_ctx": "spawn"})


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_the_trees_are_those_of_the_draws_returned(options, caplog):
    stop = chainstop.Stop(**SOON)
    idata, bart = fit(stop, **options)
    report, posterior = stop.report, idata["posterior"]
    assert report.stopped_by == "criteria"
    assert not any("not completed" in warning for warning in report.warnings)
    assert [len(batches) for _, batches in bart.all_trees] == [report.draws] * report.chains
    assert sum("PGBART saves its trees" in message for message in caplog.messages) == 1
    # A spawned PGBART fits its trees to the other variables' starting values, with us or without.
    if "mp_ctx" not in options:
        assert prediction_error(bart) < 0.3
        np.testing.assert_allclose(posterior["sigma"].mean("draw"), NOISE, atol=0.08)


def test_a_run_to_the_cap_saves_each_chains_trees_once():
    with pytest.warns(chainstop.ConvergenceWarning):
        _, bart = fit(chainstop.Stop(minBulkESS=1e9), 60, cores=2)
    assert [len(batches) for _, batches in bart.all_trees] == [60, 60]


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_reaches_the_workers_and_the_trees_survive():
    done = subprocess.run(
        [sys.executable, bart_case.__file__],
        start_new_session=True,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    stopped_by, draws, trees, error = json.loads(done.stdout)
    assert (stopped_by, trees) == ("interrupt", [draws, draws])
    assert error < 0.3
