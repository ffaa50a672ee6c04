import numpy as np
import pymc as pm
import pytest

from chainstop.samplers.sampling.checkpoint.fingerprint import differences, fingerprint

X, Y = np.random.default_rng(1).normal(size=(2, 1000))


def printed(x=X, y=Y, z=X, sd=1.0, prior=pm.Normal, labels="ab", power=2, nu=3.0, more=False):
    with pm.Model(coords={"k": list(labels)}) as model:
        beta = prior("beta", 0, sd, dims="k")
        pm.CustomDist("c", beta[0], logp=lambda value, mu: -((value - mu) ** power))
        pm.Truncated("t", pm.StudentT.dist(nu), lower=0)
        if more:
            pm.Potential("more", beta.sum())
        pm.Normal("y", beta[0] * x + beta[1] * pm.Data("z", z), observed=y)
    return fingerprint(model)


def edited(values, by):
    return values + np.where(np.arange(len(values)) == 500, by, 0)


@pytest.fixture(scope="module")
def stored():
    return printed()


def test_a_model_that_is_built_again_is_the_same(stored):
    assert differences(stored, printed()) == []
    assert differences(stored, printed(x=np.nextafter(X, 9), y=np.nextafter(Y, -9))) == []


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ({"y": edited(Y, 1e-6)}, "the observed data of y differ"),
        ({"y": Y[::-1]}, "the observed data of y differ"),
        ({"x": edited(X, 1e-6)}, "the definition or values of y differ"),
        ({"z": edited(X, np.inf)}, "the definition or values of z differ"),
        ({"sd": 2.0}, "the definition or values of beta differ"),
        ({"prior": pm.Logistic}, "the definition or values of beta differ"),
        ({"power": 4}, "the definition or values of c differ"),
        ({"nu": 4.0}, "the definition or values of t differ"),
        ({"labels": "ba"}, "the coords of k differ"),
        ({"more": True}, "it lacks more"),
    ],
)
def test_each_change_is_named(stored, change, found):
    assert differences(stored, printed(**change)) == [found]


def test_under_another_release_only_names_and_data_are_compared(stored):
    old = {**stored, "libraries": ["5.0", "2.0"]}
    assert differences(old, printed(sd=2.0)) == []
    assert differences(old, printed(y=-Y)) == ["the observed data of y differ"]
