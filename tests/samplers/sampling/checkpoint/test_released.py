"""The checkpoints that releases wrote, in formats 1 and 2, open, go on and refuse another prior."""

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


def writable_copy(source, path):
    shutil.copytree(source, path, copy_function=shutil.copyfile)
    path.chmod(0o755)
    return path


@pytest.fixture
def copy(released, tmp_path):
    return lambda name: writable_copy(released / f"{name}.ckpt", tmp_path / name)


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


FORMAT_2 = [
    *("pymc5-pymc-cut", "pymc6-pymc-finished", "pymc6-pymc-killed-auto"),
    pytest.param("pymc6-nutpie-cut-auto", marks=pytest.mark.order_last),
    pytest.param("pymc6-numpyro-cut", marks=pytest.mark.order_last),
]


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_opens_whole_refuses_another_prior_and_goes_on(released, name, tmp_path):
    folder = released.parent / "f3ffd00"
    build = runpy.run_path(str(folder / "model.py"))["model"]
    facts = json.loads((folder / "facts.json").read_text())[f"{name}.ckpt"]
    path = writable_copy(folder / f"{name}.ckpt", tmp_path / name)
    report, stored = chainstop.check(path), load([path], BUILT_IN)
    assert report.draws == facts["draws"]
    assert report.parameters.loc["mu", "mean"] == pytest.approx(facts["mean of mu"], abs=1e-12)
    options = {"tune": "auto"} if name.endswith("auto") else {}
    with pytest.raises(InputError, match="another model"):
        line(build(1.0), path, name, **options)
    length = facts["draws"]
    if not name.endswith("finished"):
        length = 400
        options |= {**LOOSE, "min_draws": length}
    idata = line(build(), path, name, **options)
    assert chainstop.Report.from_idata(idata).converged
    assert idata["posterior"].sizes["draw"] == chainstop.check(path).draws == length
    assert_begins_with(idata, stored)
