"""The arguments of `sample`, and the sampler that they lead to."""

import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import chainstop
from chainstop import ChainstopError
from chainstop.samplers.sampling.choice import choose
from chainstop.samplers.sampling.rebinding import rebound
from chainstop.samplers.sampling.request import parse_request


def smooth():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def discrete():
    with smooth() as model:
        pm.Poisson("k", 1)
    return model


def black_box():
    wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op
    with smooth() as model:
        pm.Potential("p", wrap([pt.dscalar], [pt.dscalar])(abs)(model["x"]))
    return model


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"chians": 2}, "'chains'"),
        ({"max_draws": 10}, "'draws'"),
        ({"maxRhatt": 1.1}, "'maxRhat'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": smooth()}, "Pass model="),
        ({"model": None}, "There is no model"),
        ({"model": "y ~ x"}, "with chainstop.Stop"),
        ({"var_names": ["x"], "filter_vars": "like"}, "what is stored"),
    ],
)
def test_bad_arguments(arguments, said):
    with pytest.raises(ChainstopError, match=said):
        chainstop.sample(**{"model": smooth(), **arguments})


def test_the_users_dict_is_left_alone():
    nuts = {"max_treedepth": 3}
    parse_request({"model": smooth(), "nuts": nuts}).arguments()["nuts"]["target_accept"] = 0.9
    assert nuts == {"max_treedepth": 3}


class ChosenError(Exception):
    pass


def pymcs_choice(**arguments):
    def own(*_, **__):
        raise ChosenError("pymc")

    def external(sampler, **_):
        raise ChosenError(sampler)

    ends = {"init_nuts": own, "make_initial_point_fns_per_chain": own}
    with pytest.raises(ChosenError) as raised:
        rebound(pm.sample, _sample_external_nuts=external, **ends)(**arguments)
    return str(raised.value)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (smooth, {}),
        (discrete, {}),
        (black_box, {}),
        (smooth, {"init": "adapt_diag"}),
        (smooth, {"initvals": {"x": 1.0}}),
        (smooth, {"initvals": [{"x": 1.0}] * 2}),
        (smooth, {"callback": print}),
        (smooth, {"return_inferencedata": False}),
        (smooth, {"compile_kwargs": {"mode": "FAST_COMPILE"}}),
        (smooth, {"nuts_sampler": "pymc"}),
        (smooth, {"nuts_sampler": "nutpie"}),
        (smooth, {"nuts_sampler": "numpyro"}),
    ],
)
def test_the_sampler_is_the_one_that_pm_sample_would_use(model, arguments):
    arguments = {"model": model(), **arguments}
    assert choose(parse_request(arguments)).sampler == pymcs_choice(**arguments)
