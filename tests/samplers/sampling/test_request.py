"""The arguments of `sample`, and the sampler that they lead to."""

import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import chainstop
from chainstop import ChainstopError
from chainstop.samplers.sampling.arguments import parse_request
from chainstop.samplers.sampling.planning import make_plan
from chainstop.samplers.sampling.previous import PreviousRun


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
        ({"tune": "fast"}, 'or "auto"'),
        ({"nuts_sampler": "stan"}, "must be one of"),
        ({"var_names": ["xx"]}, "model lacks"),
        ({"model": discrete(), "nuts_sampler": "nutpie"}, "NUTS can sample alone"),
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
    request = parse_request({"model": smooth(), "nuts": nuts, "target_accept": 0.9})
    assert make_plan(request, PreviousRun(), "pymc")[1].nuts == nuts | {"target_accept": 0.9}
    assert nuts == {"max_treedepth": 3}


class ChosenError(Exception):
    pass


def pymcs_choice(**arguments):
    def own(*_, **__):
        raise ChosenError("pymc")

    def external(sampler, **_):
        raise ChosenError(sampler)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pm.sampling.mcmc, "init_nuts", own)
        patch.setattr(pm.sampling.mcmc, "make_initial_point_fns_per_chain", own)
        patch.setattr(pm.sampling.mcmc, "_sample_external_nuts", external)
        with pytest.raises(ChosenError) as raised:
            pm.sample(**arguments)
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
    _, plan = make_plan(parse_request(arguments), PreviousRun())
    assert plan.sampler == pymcs_choice(**arguments)
