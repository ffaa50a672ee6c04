"""One test of the model serves ``resume=`` and checkpoints alike."""

import json
import shutil

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc_cases import LOOSE, Exact

import chainstop
from chainstop.draws.idata import posterior_of
from chainstop.errors import InputError

X, Y = np.random.default_rng(1).normal(size=(2, 200))
wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op


class Independent(Exact):
    """Draws that are positive, record no log density and compile nothing."""

    def step(self, point):
        moved = {name: np.asarray(self.rng.uniform(0.5, 1.5, x.shape)) for name, x in point.items()}
        return moved, [{"began": 0.0, "ended": 0.0}]

    def end_chain(self, draws):
        """Nothing is left for the last draw."""


def build(
    x=X, y=Y, z=X, sd=1.0, prior=pm.Normal, labels="ab", shift=0, top=20, floor=0, own=1, more=False
):
    with pm.Model(coords={"k": list(labels)}) as model:
        beta = prior("beta", 0, sd, dims="k")
        interval = pm.distributions.transforms.Interval(0, top)
        pm.Normal("bounded", default_transform=interval, initval=1)
        inner = pm.CustomDist.dist(beta[0], logp=lambda value, mu: -((value - mu - shift) ** 2))
        pm.Mixture("mixed", [0.9, 0.1], [inner, pm.Normal.dist(0, 10)], observed=Y[:5])
        pm.Potential("wall", pt.switch(beta[1] > floor, 0, -np.inf))
        pm.Potential(
            "black_box", wrap([pt.dscalar], [pt.dscalar])(lambda b: np.array(own * b))(beta[0])
        )
        pm.AR("series", beta[:1], ar_order=1, sigma=1, init_dist=pm.Normal.dist(), observed=Y[:9])
        if more:
            pm.Potential("more", beta.sum())
        pm.Normal("y", beta[0] * x + beta[1] * pm.Data("z", z), observed=y)
    return model


def fit(model, **options):
    step = Independent(model.value_vars, model=model)
    common = {"tune": 5, "chains": 4, "cores": 1, "random_seed": 1, "quiet": True, **LOOSE}
    return chainstop.sample(model=model, step=step, **common | options)


def edited(values, by):
    return values + np.where(np.arange(len(values)) == 50, by, 0)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The arguments with which a finished run is continued, in each of the two ways."""
    path = tmp_path_factory.mktemp("model") / "fit.ckpt"
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield {"resume": fit(build(), checkpoint=path), "checkpoint": path}


@pytest.mark.parametrize("way", ["resume", "checkpoint"])
def test_a_model_that_is_built_again_is_the_same(stored, way):
    again = fit(build(x=np.nextafter(X, 9), y=np.nextafter(Y, -9)), **{way: stored[way]})
    assert posterior_of(again)["beta"].equals(posterior_of(stored["resume"])["beta"])
    assert not any("cannot tell" in note for note in chainstop.Report.from_idata(again).warnings)


CHANGES = [
    ({"y": edited(Y, 1e-6)}, "observed data y differ"),
    ({"y": Y[::-1]}, "observed data y differ"),
    ({"z": edited(X, np.inf)}, "constant data z differ"),
    ({"x": edited(X, 0.01)}, "log density of y is"),
    ({"sd": 1.01}, "log density of beta is"),
    ({"prior": pm.Logistic}, "log density of beta is"),
    ({"shift": 5}, "log density of mixed is"),
    ({"top": 21}, "log density of bounded is"),
    ({"floor": -50}, "log density of wall is"),
    ({"own": 2}, "log density of black_box is"),
    ({"more": True}, "log density of more is"),
    ({"labels": "ba"}, "labels of k"),
]


@pytest.mark.parametrize(
    ("way", "change", "says"),
    [("checkpoint", *case) for case in CHANGES] + [("resume", *case) for case in CHANGES[4::4]],
)
def test_each_change_is_refused_and_named(stored, way, change, says):
    with pytest.raises(InputError, match=says):
        fit(build(**change), **{way: stored[way]})


def test_an_upgrade_hides_no_changed_prior(stored, monkeypatch, tmp_path):
    path = shutil.copytree(stored["checkpoint"], tmp_path / "copy")
    monkeypatch.setattr(pm, "__version__", pm.__version__ + ".post1")
    with pytest.raises(InputError, match="log density of beta is"):
        fit(build(sd=2.0), checkpoint=path)
    assert chainstop.Report.from_idata(fit(build(), checkpoint=path)).converged


def test_where_it_cannot_tell_the_report_says_so(stored):
    bare = stored["resume"].copy()
    setup = json.loads(posterior_of(bare).attrs["chainstop_setup"])
    posterior_of(bare).attrs = {"chainstop_setup": json.dumps({"options": setup["options"]})}
    report = chainstop.Report.from_idata(fit(build(sd=2.0), resume=bare))
    assert any("cannot tell whether" in note for note in report.warnings)
