"""JAX is imported only inside tests: its threads would make the other files' forks unsafe."""

import functools
import os
import signal

import numpy as np
import pytest
from jax_cases import compilations

import chainstop
from chainstop import ChainstopError, ConvergenceWarning, Criterion, Report, run_numpyro
from chainstop.draws import as_draws

pytestmark = pytest.mark.order_last

Y = np.array([1.2, -0.3, 2.5])
NEVER = {"minBulkESS": 1e12}
LABELS = {"coords": {"group": ["a", "b", "c"]}}


@pytest.fixture(scope="module", autouse=True)
def jax():
    import jax

    before = jax.config.jax_enable_x64  # which PyMC turns on for the whole process
    jax.config.update("jax_enable_x64", False)
    yield jax
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(scope="module")
def infer(jax):
    # Where ArviZ has left NumPyro to load lazily, `import numpyro.infer` loses the submodules.
    from numpyro import infer

    return infer


def model(noise, y=None):
    import numpyro
    import numpyro.distributions as dist

    scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
    with numpyro.plate("group", 3):
        theta = numpyro.sample("theta", dist.Normal(0, 1))
        numpyro.deterministic("scaled", scale * theta)
        numpyro.sample("y", dist.Normal(theta, noise), obs=y)


def potential(x):
    return 0.5 * (x**2).sum()


def make(infer, kernel=None, **options):
    defaults = {"num_warmup": 100, "num_samples": 60, "num_chains": 2, "chain_method": "sequential"}
    return infer.MCMC(kernel or infer.NUTS(model), progress_bar=False, **{**defaults, **options})


def unconverged(*args, **keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        run = run_numpyro(*args, **keywords)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not run.report.converged
    return run


def assert_first_draws(run, samples):
    samples = samples if isinstance(samples, dict) else {"x": samples}
    report = run.report
    assert set(run.idata.posterior.data_vars) == set(samples)
    for name, values in samples.items():
        ours = run.idata.posterior[name].values
        assert (ours.shape[:2], ours.dtype) == ((report.chains, report.draws), values.dtype)
        np.testing.assert_array_equal(ours, values[:, report.burn : report.burn + report.draws])


@pytest.fixture(scope="module")
def runs(jax, infer):
    """For a chain method: our run, its MCMC, what it compiled, and NumPyro's own longer run."""

    @functools.cache
    def get(method):
        plain, key = make(infer, chain_method=method, num_samples=3000), jax.random.key(3)
        plain.run(key, 1.0, y=Y, extra_fields=["potential_energy", "num_steps"])
        mcmc = make(infer, plain.sampler, chain_method=method)  # a kernel that has been used
        with compilations() as totals:
            run = run_numpyro(mcmc, key, 1.0, y=Y, idata_kwargs=LABELS)
        return run, mcmc, totals, plain

    return get


METHODS = ["sequential", "vectorized", "parallel"]


@pytest.mark.parametrize("method", METHODS)
def test_stops_with_the_draws_that_numpyro_gives(runs, method):
    run, _, _, plain = runs(method)
    report = run.report
    assert (report.converged, report.stopped_by, report.chains) == (True, "criteria", 2)
    assert run.idata.posterior["theta"].dtype == np.float32
    assert_first_draws(run, plain.get_samples(group_by_chain=True))
    extra, stats = plain.get_extra_fields(group_by_chain=True), run.idata.sample_stats
    np.testing.assert_array_equal(-stats["lp"], extra["potential_energy"][:, : report.draws])
    np.testing.assert_array_equal(stats["n_steps"], extra["num_steps"][:, : report.draws])


@pytest.mark.parametrize("method", METHODS)
def test_compiles_once(runs, method):
    totals = runs(method)[2]
    assert len(totals) > 10
    assert totals[1] == totals[-1] > 0


@pytest.mark.parametrize("method", METHODS)
def test_check_and_replay_agree(runs, method):
    run, _, _, plain = runs(method)
    assert chainstop.check(run.idata).converged
    for data in (run.idata, plain.get_samples(group_by_chain=True)):
        replayed = chainstop.replay(data)
        assert (replayed.stopped_by, replayed.draws) == ("criteria", run.report.draws)


@pytest.mark.parametrize("method", METHODS)
def test_the_mcmc_holds_the_draws_afterwards(runs, method):
    run, mcmc, _, _ = runs(method)
    assert_first_draws(run, mcmc.get_samples(group_by_chain=True))
    assert mcmc.get_samples()["theta"].shape == (2 * run.report.draws, 3)
    assert set(mcmc.get_extra_fields()) == {"diverging"}
    np.testing.assert_array_equal(mcmc.last_state.z["theta"], run.idata.posterior["theta"][:, -1])
    np.testing.assert_array_equal(mcmc.last_state.i, 100 + run.report.draws)  # one warm-up
    assert mcmc.num_samples == run.report.draws


def test_means_are_the_analytic_ones(runs):
    theta = runs("sequential")[0].idata.posterior["theta"].values
    assert np.all(abs(theta.mean((0, 1)) - Y / 2) < 4 * chainstop.stats.mcse_mean(theta))


def test_idata_is_labelled_and_saves(runs, tmp_path):
    import arviz as az

    run = runs("sequential")[0]
    run.idata.to_netcdf(tmp_path / "run.nc")
    idata = az.from_netcdf(tmp_path / "run.nc")
    assert Report.from_idata(idata) == run.report
    for name in ("theta", "scaled"):
        assert idata.posterior[name].dims == ("chain", "draw", "group")
    assert "scaled[b]" in run.report.parameters.index
    assert idata.observed_data["y"].sel(group="c") == 2.5
    assert as_draws(idata).free == {"scale", "theta"}
    stats = idata.sample_stats
    assert np.all(
        (2 ** (stats["tree_depth"] - 1) <= stats["n_steps"])
        & (stats["n_steps"] < 2 ** stats["tree_depth"])
    )


def test_a_gradient_free_ensemble(jax, infer):
    start = np.random.default_rng(0).normal(size=(6, 2))
    kernel = infer.AIES(potential_fn=potential)
    plain, ours = (make(infer, kernel, num_chains=6, chain_method="vectorized") for _ in "12")
    run = unconverged(ours, 2, init_params=start, max_draws=60)
    plain.run(jax.random.key(2), init_params=start)
    assert_first_draws(run, plain.get_samples(group_by_chain=True))
    assert run.idata.posterior["ensemble"].values.tolist() == [0] * 6


def test_gibbs_over_a_discrete_site_warns_of_divergences(jax, infer):
    import numpyro
    import numpyro.distributions as dist

    def switch(gap):
        numpyro.deterministic("unwanted", gap)
        numpyro.sample("x", dist.Normal(gap * numpyro.sample("k", dist.Bernoulli(0.5)), 1))

    def fresh():
        inner = infer.HMC(switch, step_size=2.5, adapt_step_size=False, trajectory_length=20)
        kernel = infer.DiscreteHMCGibbs(inner)
        return make(infer, kernel, num_chains=1, num_warmup=0, jit_model_args=True)

    keywords = {"gap": 0.5, "extra_fields": ["~z.unwanted", "hmc_state.z_grad"]}
    ours, plain = fresh(), fresh()
    run = unconverged(ours, 0, max_draws=60, **keywords)
    plain.run(jax.random.key(0), **keywords)
    gradient = plain.get_extra_fields(True)["hmc_state.z_grad"]["x"]
    np.testing.assert_array_equal(run.idata.sample_stats["hmc_state.z_grad.x"], gradient)
    np.testing.assert_array_equal(ours.get_extra_fields(True)["hmc_state.z_grad"]["x"], gradient)
    assert_first_draws(run, plain.get_samples(group_by_chain=True))
    assert any("divergences" in warning for warning in run.report.warnings)
    assert "k" not in as_draws(run.idata).free


# How a run ends does not depend on the kernel, so the rest use one that compiles in a moment.


@pytest.fixture(scope="module")
def walk(jax, infer):
    from collections import namedtuple

    State = namedtuple("State", "z i rng_key")

    class Walk(infer.mcmc.MCMCKernel):
        """AR(1) chains. `on_step` is called from the compiled code with each step's number."""

        sample_field = "z"

        def __init__(self, on_step=None):
            self.on_step = on_step

        def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
            return State(jax.numpy.zeros(2), 0, rng_key)

        def sample(self, state, model_args, model_kwargs):
            key, subkey = jax.random.split(state.rng_key)
            if self.on_step:
                jax.experimental.io_callback(self.on_step, None, state.i)
            return State(0.5 * state.z + jax.random.normal(subkey, (2,)), state.i + 1, key)

    return Walk


@pytest.fixture(scope="module")
def walked(jax, infer, walk):
    plain = make(infer, walk(), num_samples=20_000)
    plain.run(jax.random.key(0))
    return np.asarray(plain.get_samples(group_by_chain=True))


def test_a_bare_kernel_gets_four_chains(walk):
    run = run_numpyro(walk(), 0, num_warmup=7, thinning=2)
    assert (run.report.converged, run.report.chains) == (True, 4)
    assert run.idata.posterior.attrs["tuning_steps"] == 7


def test_chain_method_may_be_a_transform_and_keys_come_per_chain(jax, infer, walk, walked):
    keys = jax.random.split(jax.random.key(0), 2)
    assert_first_draws(run_numpyro(make(infer, walk(), chain_method=jax.vmap), keys), walked)


def test_continues_from_a_post_warmup_state(jax, infer, walk, walked):
    mcmc = make(infer, walk())
    unconverged(mcmc, 0, max_draws=20)
    mcmc.post_warmup_state = mcmc.last_state
    run = unconverged(mcmc, mcmc.last_state.rng_key, max_draws=30)
    assert_first_draws(run, walked[:, 20:])


def test_thinning_burn_and_cap(jax, infer, walk):
    ours, plain = (make(infer, walk(), thinning=3, num_samples=3 * 140 + 2) for _ in "12")
    key = jax.random.PRNGKey(1)
    run = unconverged(ours, key, max_draws=135, burn=10, every=120, extra_fields=["i"])
    plain.run(key)
    assert (run.report.stopped_by, run.report.burn, run.report.draws) == ("cap", 10, 125)
    assert_first_draws(run, plain.get_samples(group_by_chain=True))
    assert run.idata.sample_stats["i"].values[0, :2].tolist() == [135, 138]
    np.testing.assert_array_equal(ours.get_samples(True), run.idata.posterior["x"])


def test_max_time_waits_for_the_end_of_warmup(infer, walk, walked):
    run = unconverged(make(infer, walk()), 0, max_time=1e-3)
    assert (run.report.stopped_by, run.report.draws) == ("time", 50)
    assert_first_draws(run, walked)


@pytest.mark.parametrize("step", [20, 333], ids=["warm-up", "sampling"])
def test_sigint_inside_compiled_code(infer, walk, walked, step):
    unsent = [signal.SIGINT]

    def interrupt(i):
        if i == step and unsent:
            os.kill(os.getpid(), unsent.pop())

    warmup = 100 if step > 100 else 10**8
    run = unconverged(make(infer, walk(interrupt), num_warmup=warmup), 0, **NEVER)
    assert run.report.stopped_by == "interrupt"
    assert (233 < run.report.draws < 20_000) if step > 100 else (run.report.draws == 0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_first_draws(run, walked)


def test_keyboard_interrupt_during_a_check(infer, walk, walked):
    class Impatient:
        @chainstop.hookimpl
        def chainstop_on_check(self, progress):
            if progress.draws == 150:
                raise KeyboardInterrupt

    run = unconverged(make(infer, walk()), 0, plugins=[Impatient()])
    assert (run.report.stopped_by, run.report.draws) == ("interrupt", 150)
    assert_first_draws(run, walked)


def test_a_failure_while_sampling_keeps_the_draws(infer, walk, walked):
    def fail(i):
        if i == 333:
            raise ZeroDivisionError("the solver gave up")

    with pytest.warns(ConvergenceWarning), pytest.raises(ChainstopError) as raised:
        run_numpyro(make(infer, walk(fail)), 0, **NEVER)
    run = raised.value.chainstop_run
    assert any("the solver gave up" in warning for warning in run.report.warnings)
    assert 200 <= run.report.draws <= 233
    assert_first_draws(run, walked)


def test_a_criterion_that_raises_does_not_stop_sampling(infer, walk):
    broken = Criterion("broken", measure=lambda idata: 1 / 0, below=1)
    run = unconverged(make(infer, walk()), 0, max_draws=400, criteria=[broken, "maxRhat"])
    assert (run.report.stopped_by, run.report.draws) == ("cap", 400)
    assert sum("ZeroDivisionError" in warning for warning in run.report.warnings) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"maxRhatt": 1.1}, "Did you mean 'maxRhat'"),
        ({"max_draw": 5}, "Did you mean 'max_draws'"),
        ({"max_draws": 0}, "max_draws must be"),
        ({"num_samples": 5}, "max_draws"),
        ({"num_chains": 5}, "Give num_chains to MCMC"),
        ({"var_names": "y"}, "matches no variable"),
        ({"extra_fields": "i"}, "list of names"),
        ({"extra_fields": ["j"]}, "no attribute 'j'"),
        ({"init_params": np.zeros(3)}, "first axis for the 2 chains"),
        ({"idata_kwargs": {"prior": 1}}, "takes dims and coords"),
        ({"idata_kwargs": {"dims": {"xx": ["a"]}}}, "Did you mean 'x'"),
        ({"idata_kwargs": {"dims": {"x": ["a", "b"]}}}, "cannot be its dims"),
        ({"idata_kwargs": {"dims": {"x": ["a"]}, "coords": {"a": [1]}}}, "there are 1 labels"),
    ],
    ids=str,
)
def test_bad_settings_fail_before_any_step(infer, walk, keywords, message):
    steps = []
    with pytest.raises(ChainstopError, match=message):
        run_numpyro(make(infer, walk(steps.append)), 0, **keywords)
    assert not steps


def test_bad_arguments(infer):
    with pytest.raises(ChainstopError, match=r"NUTS\(model\), not function"):
        run_numpyro(model, 0)
    with pytest.raises(ChainstopError, match="rng_key must be"):
        run_numpyro(make(infer), Y)
    with pytest.raises(ChainstopError, match="Did you mean 'noise'"):
        run_numpyro(make(infer), 0, nois=1.0)
    with pytest.raises(ChainstopError, match="missing 1 required"):
        run_numpyro(make(infer), 0)
    with pytest.raises(ChainstopError, match="chain_method cannot be"):
        run_numpyro(infer.NUTS(model), 0, chain_method="threads")
    with pytest.raises(ChainstopError, match="both a setting and a parameter"):
        run_numpyro(infer.NUTS(lambda every: None), 0, every=5)


def test_shuffled_walkers_are_refused(infer):
    with pytest.raises(ChainstopError, match="randomize_split=False"):
        run_numpyro(infer.ESS(model), 0, 1.0, num_chains=8)


def test_a_discrete_site_that_never_moved_fails_and_a_sure_one_passes(infer):
    import numpyro
    import numpyro.distributions as dist

    def switches():
        numpyro.sample("x", dist.Normal())
        a, b, sure = (numpyro.sample(name, dist.Bernoulli(0.5)) for name in ("a", "b", "sure"))
        numpyro.factor("evidence", 50.0 * (a == b) + 50.0 * sure)

    kernel = infer.DiscreteHMCGibbs(infer.NUTS(switches))
    start = {"x": np.zeros(2), **{name: np.zeros(2, int) for name in ("a", "b", "sure")}}
    with pytest.warns(ConvergenceWarning, match="The free variable a and b never moved"):
        run = run_numpyro(
            kernel,
            0,
            num_warmup=50,
            num_chains=2,
            chain_method="sequential",
            init_params=start,
            max_draws=100,
        )
    assert run.report.status == chainstop.check(run.idata).status == "not_mixing"
    assert any(w.endswith("sure indicator does: sure.") for w in run.report.warnings)
