"""The new draws are the posterior's, at the earlier run's acceptance, with no jump at the join."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.step_methods.compound import BlockedStep, StepMethodState
from resume_cases import Y, begins_with, extended, groups, line_run, line_step, plain

import chainstop
from chainstop.draws.idata import from_datasets
from chainstop.errors import InputError
from chainstop.stats.energy import bfmi

PRECISION = len(Y) + 1 / 9
#: Means and standard deviations.
LINE = {
    "mu": (Y.sum() / PRECISION, PRECISION**-0.5),
    "top": (3, 1.5**0.5),
    "under": (1.5, 1.25**0.5),
}
SAMPLERS = ["pymc", pytest.param("nutpie", marks=pytest.mark.order_last)]


class Drift(BlockedStep):
    """Moves every coordinate on by the same amount after tuning, so that the path is known."""

    _state_class = StepMethodState

    def __new__(cls, *_, **__):
        step = object.__new__(cls)
        step.stats_dtypes, step.stats_dtypes_shapes = [{}], {}
        return step

    def __init__(self, model):
        self.vars, self.tune, self.rng = model.value_vars, True, np.random.default_rng(0)

    def __getnewargs_ex__(self):
        return (), {}

    def step(self, point):
        return {name: np.asarray(x + 0.1 * (not self.tune)) for name, x in point.items()}, [{}]

    def end_chain(self, draws):
        """Nothing is left for the last draw."""


def assert_follows(draws, mean, sd):
    error = sd / np.sqrt(chainstop.stats.ess_mean(draws))
    assert abs(draws.mean() - mean) < 4 * error
    assert abs(draws.std() - sd) < 6 * error


def halves(idata, name, join):
    values = idata.sample_stats[name].values
    return values[:, :join], values[:, join:]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_nuts_goes_on_as_it_was(sampler):
    model, earlier = line_run(sampler)
    whole = extended(model, earlier, 500, random_seed=1)
    assert begins_with(whole, earlier)
    for name, (mean, sd) in LINE.items():
        assert_follows(whole.posterior[name].values[:, 130:], mean, sd)
    accept = "acceptance_rate" if sampler == "pymc" else "mean_tree_accept"
    for name, within in {accept: 0.07, "n_steps": 4, "energy": 1}.items():
        before, after = halves(whole, name, 130)
        assert abs(after.mean() - before.mean()) < within, name
    assert np.ptp(halves(whole, "step_size", 130)[1], axis=1).max() == 0
    assert bfmi(whole.sample_stats["energy"].values).min() > 0.7


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_chain_stays_in_its_own_mode(sampler):
    with pm.Model() as model:
        pm.Potential("wells", 100 * pm.math.cos(pm.Flat("x") * (2 * np.pi / 60)))
    modes = np.array([60, -120, 120, 0])[:, None]
    x = modes + np.random.default_rng(0).normal(size=(4, 50))
    posterior = xr.Dataset({"x": (("chain", "draw"), x)}, attrs={"inference_library": sampler})
    whole = extended(model, from_datasets({"posterior": posterior}), 100, random_seed=5)
    assert np.abs(whole.posterior["x"].values - modes).max() < 6
    assert whole.posterior["x"].values[:, 50:].std(axis=1).min() > 0.4
    assert whole.sample_stats["diverging"].shape == (4, 100)


def test_transforms_that_mix_their_elements_are_taken_up_exactly():
    with pm.Model() as model:
        pm.Dirichlet("simplex", np.array([2.0, 3, 5]))
        pm.ZeroSumNormal("balanced", shape=3)
        ordered = pm.distributions.transforms.ordered
        ends = pm.Normal("ends", shape=2, transform=ordered, initval=np.array([-1.0, 1]))
        pm.Uniform("between", ends[0], ends[1])
        sds = pm.Gamma.dist(6, 2, shape=2)
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds, compute_corr=False)
    walk = {"step": Drift(model)}
    unbroken = plain(model, 12, tune=0, idata_kwargs={"include_transformed": True}, **walk)
    posterior = groups(unbroken)["posterior"]
    whole = extended(model, from_datasets({"posterior": posterior.isel(draw=slice(6))}), 12, **walk)
    assert "between_interval__" in posterior
    xr.testing.assert_allclose(groups(whole)["posterior"], posterior)


def test_a_compound_step_with_discrete_variables():
    def build(sd):
        with pm.Model() as model:
            pm.Normal("x", pm.Bernoulli("on", 0.3), sd)
            pm.Poisson("counts", np.array([5.0, 900]))
        return model

    model = build(1)
    earlier = plain(model, 200, tune=900)
    assert not earlier.sample_stats["lp"].any()
    with pytest.raises(InputError, match="lower in this model than its energies show"):
        chainstop.sample(resume=earlier, model=build(10))
    whole = extended(model, earlier, 1000, random_seed=3)
    assert begins_with(whole, earlier)
    assert begins_with(whole, earlier, "sample_stats")
    new = groups(whole)["posterior"].isel(draw=slice(200, None))
    assert_follows(new["x"].values, 0.3, 1.1)
    assert_follows(new["on"].values, 0.3, 0.21**0.5)
    assert_follows(new["counts"].values[..., 1], 900, 30)
    moved = np.diff(whole.posterior["counts"].values, axis=1) != 0
    assert np.abs(moved[:, 200:].mean(axis=(0, 1)) - moved[:, :200].mean(axis=(0, 1))).max() < 0.1
    assert np.ptp(halves(whole, "scaling", 200)[1], axis=1).max() == 0


@pytest.mark.parametrize("given", [False, True], ids=["inferred", "given"])
def test_a_random_walk_takes_up_where_it_left_off(given):
    with pm.Model() as model:
        pm.Normal("x", 0, 100)
        step = pm.Metropolis(scaling=0.5)
    earlier, scaling = plain(model, 200, tune=0, step=step), step.scaling
    whole = extended(model, earlier, 300, random_seed=4, **{"step": step} if given else {})
    assert np.all(whole.sample_stats["scaling"].values == 0.5)
    assert np.abs(np.diff(whole.posterior["x"].values)).max() < 2.5
    assert step.scaling is scaling
    assert "reset_tuning" not in vars(step)


def test_a_run_of_one_draw_is_tuned_within_the_limit():
    model, earlier = line_run()
    first = from_datasets({"posterior": groups(earlier)["posterior"].isel(draw=[0])})
    tuning = []
    whole = extended(
        model,
        first,
        40,
        step=line_step()[1],
        callback=lambda trace, draw: tuning.append(draw.tuning),
    )
    assert sum(tuning) == 2 * 200
    assert begins_with(whole, first)
    assert whole.posterior.sizes["draw"] == 40


def test_a_run_of_numpyros_goes_on_with_its_sign_of_lp():
    model, earlier = line_run()
    held = groups(earlier)
    held["posterior"].attrs["inference_library"] = "numpyro"
    stats = held["sample_stats"][["lp", "energy", "diverging", "step_size", "acceptance_rate"]]
    held["sample_stats"] = stats.assign(lp=-stats["lp"])
    whole = extended(model, from_datasets(held), 170, step=line_step()[1], random_seed=6)
    before, after = halves(whole, "lp", 130)
    assert abs(after.mean() - before.mean()) < 1
    assert set(whole.sample_stats.data_vars) == set(stats.data_vars)
