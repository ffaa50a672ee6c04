"""The checkpoints that version 0.1 wrote, in format 1, open, go on and refuse another prior."""

import json
import runpy
import shutil

import numpy as np
import pymc as pm
import pytest
from checkpoint_cases import assert_begins_with, contents, files
from pymc_cases import LOOSE, convergence_warnings

import chainstop
from chainstop.errors import InputError
from chainstop.readers import BUILT_IN, load

NAMES = [
    *("pymc5-pymc-cut", "pymc5-pymc-finished", "pymc6-pymc-finished", "pymc6-pymc-killed"),
    *("pymc6-nutpie-cut", "pymc6-nutpie-finished"),
]


@pytest.fixture(scope="module")
def released(data_dir):
    return data_dir.parent / "released" / "021aab3"


@pytest.fixture(scope="module")
def build(released):
    return runpy.run_path(str(released / "model.py"))["model"]


@pytest.fixture
def copy(released, tmp_path):
    def make(name):
        path = shutil.copytree(
            released / f"{name}.ckpt", tmp_path / name, copy_function=shutil.copyfile
        )
        path.chmod(0o755)
        return path

    return make


def line(model, path, name, **options):
    common = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
    sampler = name.split("-")[1]
    return chainstop.sample(model=model, checkpoint=path, nuts_sampler=sampler, **common | options)


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole_and_refuses_another_prior(released, build, copy, name):
    facts, path = json.loads((released / "facts.json").read_text())[f"{name}.ckpt"], copy(name)
    report, before = chainstop.check(path), files(path)
    assert report.draws == facts["draws"]
    assert report.parameters.loc["mu", "mean"] == pytest.approx(facts["mean of mu"], abs=1e-12)
    with pytest.raises(InputError, match="another model"):
        line(build(1.0), path, name)
    if name.endswith("finished"):
        idata = line(build(), path, name)
        assert chainstop.Report.from_idata(idata).converged
        assert float(idata["posterior"]["mu"].mean()) == pytest.approx(facts["mean of mu"])
    assert files(path) == before


@pytest.mark.parametrize(
    "name",
    [
        "pymc5-pymc-cut",
        "pymc6-pymc-killed",
        pytest.param("pymc6-nutpie-cut", marks=pytest.mark.order_last),
    ],
)
def test_it_goes_on_in_the_new_format(build, copy, name):
    path = copy(name)
    stored, written_by = load([path], BUILT_IN), contents(path).attrs
    with convergence_warnings():
        idata = line(build(), path, name, **LOOSE, min_draws=400)
    assert idata["posterior"].sizes["draw"] == chainstop.check(path).draws == 400
    assert_begins_with(idata, stored)
    assert_begins_with(idata, load([path], BUILT_IN))
    assert sorted(files(path)) == ["chainstop.h5", "chainstop.lock", "draws.bin"]
    step_sizes = idata["sample_stats"]["step_size"].values
    if written_by["inference_library_version"] == pm.__version__:  # so from its very state
        assert np.ptp(step_sizes, axis=1).max() == 0
