"""PyMC's own ZarrTrace, looked at during a run, after a crash and at its end."""

import shutil

import numpy as np
import pymc as pm
import pytensor
import pytest
import zarr
from pymc.backends.zarr import ZarrTrace

import chainstop
from chainstop import readers
from chainstop.cli.watching import Growth
from chainstop.readers import NoDrawsYet
from chainstop.readers.loading import draws_in

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(pm.__version__.startswith("5."), reason="its ZarrTrace needs Zarr 2"),
    pytest.mark.filterwarnings("ignore::UserWarning:zarr"),
    pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning"),
]


def attempt(data):
    try:
        return draws_in(data, readers.chainstop_readers())
    except NoDrawsYet as error:
        return error


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """What was read of the trace in memory, and copies of its folder, by (chain, step)."""
    folder, seen, growth = tmp_path_factory.mktemp("trace"), {}, Growth()
    store = ZarrTrace(zarr.storage.LocalStore(folder / "live"), draws_per_chunk=20)

    def look(trace, draw):
        if (at := (draw.chain, draw.draw_idx)) in {(0, 45), (1, 45), (1, 105)}:
            copy = shutil.copytree(folder / "live", folder / str(at))
            seen[at] = attempt(store), copy, growth.changed([folder / "live"], has_draws=False)

    uncompiled = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with uncompiled, pm.Model(coords={"side": ["l", "r"]}):
        pm.Normal("mu", dims="side")
        pm.Bernoulli("k", 0.5)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        idata = pm.sample(80, tune=60, chains=2, cores=1, trace=store, callback=look, **options)
    return seen, store, folder / "live", idata.posterior


@pytest.mark.parametrize(("at", "cause"), [((0, 45), "only tuning"), ((1, 45), "in chain 1, only")])
def test_tuning_is_not_draws(run, refused, at, cause):
    in_memory, copy, _ = run[0][at]
    assert cause in str(in_memory)
    refused(cause, copy, kind=NoDrawsYet)


def test_a_live_trace_gives_the_draws_that_the_run_ends_with(run, load, either_way):
    (in_memory, copy, grew), posterior = run[0][1, 105], run[3]
    assert grew
    for draws in (in_memory, load(copy), load(shutil.make_archive(copy, "zip", copy))):
        np.testing.assert_array_equal(draws.posterior["mu"], posterior["mu"][:, :40])
        np.testing.assert_array_equal(draws.posterior["k"], posterior["k"][:, :40])
        assert draws.coords["side"].tolist() == ["l", "r"]
        assert "diverging" in draws.sample_stats
        assert any("first 60 draws of each chain are tuning" in note for note in draws.notes)


def test_a_finished_trace_is_not_cut_twice(run):
    _, store, path, posterior = run
    expected = chainstop.check(posterior).criteria["maxRhat"].value
    for report in (chainstop.check(store), chainstop.check(path)):
        assert (report.draws, report.criteria["maxRhat"].value) == (80, expected)
        assert not any("unfinished" in warning for warning in report.warnings)
