"""The options that a run of one release of nutpie leaves to another."""

import nutpie
import pymc as pm
import pytest

from chainstop.samplers.nutpie.options import as_installed


@pytest.fixture(scope="module")
def compiled():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    return nutpie.compile_pymc_model(model)


def test_each_adaptation_is_spelt_as_this_nutpie_takes_it(compiled):
    common = {"draws": 10, "tune": 60, "chains": 1, "seed": 1, "progress_bar": False}
    draws = set()
    for adaptation in ("diag", "draw_diag", "low_rank"):
        options = as_installed(nutpie, {"adaptation": adaptation, "maxdepth": 5})
        assert options["maxdepth"] == 5
        idata = nutpie.sample(compiled, **common, **options)
        draws.add(idata["posterior"]["x"].values.tobytes())
    assert len(draws) == 3
