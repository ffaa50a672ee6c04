"""The new draws are the posterior's, at the earlier run's acceptance, with no jump at the join."""

import numpy as np
import pymc as pm
import pytest
from resume_cases import Y, begins_with, extended, groups, line_run, plain

import chainstop
from chainstop.draws.idata import from_datasets
from chainstop.stats.energy import bfmi

PRECISION = len(Y) + 1 / 9
#: Means and standard deviations.
LINE = {
    "mu": (Y.sum() / PRECISION, PRECISION**-0.5),
    "top": (3, 1.5**0.5),
    "under": (1.5, 1.25**0.5),
}
SAMPLERS = ["pymc", pytest.param("nutpie", marks=pytest.mark.order_last)]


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
    whole = extended(model, earlier, 700, random_seed=1)
    assert begins_with(whole, earlier)
    for name, (mean, sd) in LINE.items():
        assert_follows(whole.posterior[name].values[:, 130:], mean, sd)
    accept = "acceptance_rate" if sampler == "pymc" else "mean_tree_accept"
    for name, within in {accept: 0.07, "n_steps": 4, "energy": 1}.items():
        before, after = halves(whole, name, 130)
        assert abs(after.mean() - before.mean()) < within, name
    assert np.ptp(halves(whole, "step_size_bar", 130)[1], axis=1).max() == 0
    assert bfmi(whole.sample_stats["energy"].values).min() > 0.7


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_chain_stays_in_its_mode_so_the_verdict_stands(sampler):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.25] * 4, [-90, -30, 30, 90], 1)
    modes = np.array([30, -90, 90, -30])[:, None]
    x = modes + np.random.default_rng(0).normal(size=(4, 100))
    posterior = groups(line_run()[1])["posterior"].coords.to_dataset().drop_dims(["chain", "draw"])
    posterior = posterior.assign(x=(("chain", "draw"), x)).assign_coords(
        chain=range(4), draw=range(100)
    )
    earlier = from_datasets({"posterior": posterior.assign_attrs(inference_library=sampler)})
    with pytest.warns(chainstop.ConvergenceWarning):
        whole = chainstop.sample(200, resume=earlier, model=model, cores=1, progressbar=False)
    assert np.abs(whole.posterior["x"].values - modes).max() < 6
    assert whole.posterior["x"].values[:, 100:].std(axis=1).min() > 0.5
    assert not whole.sample_stats["diverging"].values[:, :100].any()


def test_transforms_that_mix_their_elements():
    with pm.Model() as model:
        pm.Dirichlet("simplex", np.array([2.0, 3, 5]))
        pm.ZeroSumNormal("balanced", shape=3)
        ordered = pm.distributions.transforms.ordered
        pm.Normal("sorted", shape=2, transform=ordered, initval=np.array([-1.0, 1]))
        sds = pm.Gamma.dist(6, 2, shape=2)
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds, compute_corr=False)
    earlier = plain(
        model, 100, tune=200, nuts_sampler="pymc", idata_kwargs={"include_transformed": True}
    )
    whole = extended(model, earlier, 500, random_seed=2)
    new = groups(whole)["posterior"].isel(draw=slice(100, None))
    assert_follows(new["simplex"].values[..., 0], 0.2, np.sqrt(0.16 / 11))
    assert_follows(new["balanced"].values[..., 0], 0, np.sqrt(2 / 3))
    assert_follows(new["sorted"].values[..., 1], np.pi**-0.5, np.sqrt(1 - 1 / np.pi))
    assert_follows(new["factor"].values[..., 0], 3, 1.5**0.5)
    np.testing.assert_allclose(new["sorted_ordered__"][..., 0], new["sorted"][..., 0])
    before, after = halves(whole, "acceptance_rate", 100)
    assert abs(after.mean() - before.mean()) < 0.07


def test_a_compound_step_with_discrete_variables():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("on", 0.3))
        pm.Poisson("counts", np.array([5.0, 900]))
    earlier = plain(model, 200, tune=900)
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
    whole = extended(model, first, 40, callback=lambda trace, draw: tuning.append(draw.tuning))
    assert sum(tuning) == 2 * 200
    assert begins_with(whole, first)
    assert whole.posterior.sizes["draw"] == 40
