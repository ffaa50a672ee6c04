"""``tune="auto"``: its test on planted draws, and whole runs on PyMC's own samplers and nutpie."""

import io
import signal
from functools import partial

import numpy as np
import nutpie
import pymc as pm
import pytest
from checkpoint_cases import RULE, STOP, assert_same_run, rows, signalled_at
from pymc_cases import Case

import chainstop
from chainstop import Report
from chainstop.report import Warmup
from chainstop.samplers.protocol import Block
from chainstop.samplers.warmup import has_settled
from chainstop.testing import ar1

pytestmark = pytest.mark.order_last
LEAST = {"pymc": 300, "nutpie": 200}
USUAL = {"pymc": 1000, "nutpie": 400}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "discard_tuned_samples": False}
OPTIONS = {"tune": "auto", "chains": 2, "cores": 1, "random_seed": 3, **QUIET}


def settled(x, **stats):
    return has_settled(Block({"x": x}, stats), {"x"} if x.dtype.kind == "f" else ())


@pytest.mark.parametrize("chains", [1, 2, 4, 8])
@pytest.mark.parametrize(("scalars", "runs"), [(1, 20), (300, 2)])
def test_chance_does_not_prolong_it(chains, scalars, runs):
    assert all(settled(ar1(chains, 200, (scalars,), tau=5, seed=seed)) for seed in range(runs))


@pytest.mark.parametrize("chains", [1, 2, 4, 8])
def test_one_scalar_among_many_that_is_still_moving_prolongs_it(chains):
    x = ar1(chains, 300, (100,))
    x[..., 7] += np.linspace(30, 0, 300)
    assert not settled(x)


def test_chains_in_different_places_or_of_different_spreads_prolong_it():
    x, apart = ar1(4, 300), np.array([[0], [0], [4], [4]])
    assert not settled(x + apart)
    assert not settled(x * 10.0**apart)
    assert not settled(x, lp=x + apart)
    assert not settled(np.round(x + apart).astype(int))


def test_step_sizes_that_differ_between_chains_or_in_time_prolong_it():
    x, steps = ar1(4, 300), np.exp(ar1(4, 300, seed=1) / 2)
    assert settled(x, step_size=steps)
    assert not settled(x, step_size=steps * [[1], [1], [1], [3]])
    assert not settled(x, step_size=steps * np.geomspace(1, 30, 300))


def test_a_few_distant_draws_in_the_window_prolong_it():
    x = ar1(4, 300)
    assert settled(x, lp=-(x**2) / 2)
    x[0, :105] = 30
    assert settled(x)
    assert not settled(x, lp=-(x**2) / 2)


def test_the_start_of_warm_up_is_not_held_against_it():
    x = ar1(4, 300)
    x[:, :100] += np.linspace(1000, 0, 100)
    assert settled(x)


def test_constants_rare_values_and_angles_do_not_prolong_it():
    x, steps = ar1(4, 300, (50,)), np.ones((4, 300))
    assert settled(x * (np.arange(50) % 2), step_size=steps)
    assert settled(x > np.linspace(0, 5, 50))
    assert settled(np.angle(np.exp(1j * (x / 10 + np.linspace(2.9, 3.4, 50)))))
    assert has_settled(Block({"deterministic": x}, {}), {"not stored"})


@pytest.fixture(scope="module", params=["pymc", "nutpie"])
def sampler(request):
    return request.param


#: Where the planted posterior is. Chains that start at 0 take many hundreds of draws to arrive.
FAR = {"pymc": 1e8, "nutpie": 1e3}


@pytest.fixture(scope="module")
def planted(sampler):
    """One compiled model, whose posterior is wherever it is put. Short trees make draws cheap."""
    with pm.Model() as model:
        centre = pm.Data("centre", 0.0)
        pm.Logistic("x", centre, 1, shape=2, initval=np.zeros(2))
        pm.HalfNormal("scale")
        if sampler == "pymc":
            case = Case(model, pm.NUTS(max_treedepth=2, early_max_treedepth=2))
    compiled = nutpie.compile_pymc_model(model) if sampler == "nutpie" else None

    def run(place, sample=chainstop.sample, **options):
        centre.set_value(place)
        if sampler == "pymc":
            return sample(**case._afresh(OPTIONS | options))
        with pytest.MonkeyPatch.context() as patch:
            moved = compiled.with_data(centre=place)
            patch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: moved)
            own = {"nuts_sampler": "nutpie", "nuts_sampler_kwargs": {"maxdepth": 2}}
            return sample(model=model, **own | OPTIONS | options)

    return run


@pytest.fixture(scope="module")
def easy(planted):
    return partial(planted, 0.0, **RULE)


@pytest.fixture(scope="module")
def far(planted, sampler):
    return partial(planted, FAR[sampler], **RULE)


@pytest.fixture(scope="module")
def prolonged(far):
    return far()


def warmup_of(idata):
    """The report's account of warm-up, with which the attribute and the groups must agree."""
    warmup = Report.from_idata(idata).warmup
    assert idata["posterior"].attrs["tuning_steps"] == warmup.draws
    for group in ("warmup_posterior", "warmup_sample_stats"):
        np.testing.assert_array_equal(idata[group]["draw"], np.arange(warmup.draws))
    return warmup


def test_it_ends_early_on_an_easy_model_and_says_so(sampler, easy):
    idata = easy(progress=(log := io.StringIO()))
    assert warmup_of(idata) == Warmup(LEAST[sampler], "settled")
    said = (
        f"Warm-up ended after {LEAST[sampler]} draws, once the chains agreed and their tuning had"
    )
    assert said in log.getvalue()
    assert said in " ".join(str(Report.from_idata(idata)).split())
    fixed = easy(tune=LEAST[sampler])
    assert_same_run(idata, fixed)
    assert Report.from_idata(fixed).warmup is None


def test_without_it_warm_up_has_its_usual_length(sampler, easy):
    idata = easy(tune=None)
    assert idata["warmup_posterior"].sizes["draw"] == USUAL[sampler]
    assert Report.from_idata(idata).warmup is None


def test_it_goes_on_until_the_chains_have_arrived(sampler, prolonged):
    warmup = warmup_of(prolonged)
    assert warmup.reason == "settled"
    assert warmup.draws >= 3 * LEAST[sampler]
    assert abs(prolonged["posterior"]["x"] - FAR[sampler]).max() < 15


def test_the_warm_up_groups_hold_the_whole_journey(sampler, prolonged):
    x, stats = prolonged["warmup_posterior"]["x"].values, prolonged["warmup_sample_stats"]
    assert (x[:, 0] < FAR[sampler] / 10).all()
    assert np.isfinite(x).all()
    assert (stats["step_size"] > 0).all()
    assert (np.median(stats["n_steps"].values.reshape(2, -1, 100), axis=-1) >= 1).all()


def test_nothing_adapts_on_a_kept_draw(prolonged):
    # nutpie jitters its step size, and reports the tuned one apart.
    assert np.ptp(prolonged["warmup_sample_stats"]["step_size_bar"].values, axis=1).all()
    assert not np.ptp(prolonged["sample_stats"]["step_size_bar"].values, axis=1).any()


@pytest.mark.parametrize("sampler", ["pymc"], indirect=True)
def test_on_pymc_it_is_the_run_with_that_many_tuning_draws(far, prolonged):
    assert_same_run(prolonged, far(tune=warmup_of(prolonged).draws))


@pytest.mark.parametrize("sampler", ["nutpie"], indirect=True)
def test_on_nutpie_each_run_starts_where_the_one_before_ended(far, prolonged):
    least, x = LEAST["nutpie"], prolonged["warmup_posterior"]["x"].values
    np.testing.assert_array_equal(x[:, :least], far(tune=least)["warmup_posterior"]["x"])
    assert abs(x[:, least] - x[:, least - 1]).max() < abs(x[:, least - 1] - x[:, 0]).min() / 2


def test_two_cores_give_the_same_draws(far, prolonged):
    assert_same_run(far(cores=2), prolonged)


def test_it_works_inside_a_stop_block(sampler, planted, prolonged):
    with chainstop.Stop(**RULE) as stop:
        idata = planted(FAR[sampler], pm.sample)
    assert stop.report.warmup == warmup_of(idata)
    assert_same_run(idata, prolonged)


def test_a_checkpoint_changes_nothing_and_keeps_the_account(far, prolonged, tmp_path):
    for _ in ("sampled", "stored"):
        idata = far(checkpoint=tmp_path / "run")
        assert_same_run(idata, prolonged)
        assert warmup_of(idata) == warmup_of(prolonged)


def killed_after(length, run, path):
    """Kill a job once its checkpoint has `length` rows, and return how many it has."""
    assert signalled_at(length, signal.SIGKILL, lambda: run(checkpoint=path)) == -signal.SIGKILL
    return rows(path)


@pytest.mark.parametrize("sampler", ["pymc"], indirect=True)
def test_on_pymc_kills_in_warm_up_change_nothing(far, prolonged, tmp_path):
    path, end = tmp_path / "run", warmup_of(prolonged).draws
    # At the first review, after it has asked for more, and after the last.
    for length in (LEAST["pymc"], LEAST["pymc"] + 1, end + 1):
        assert killed_after(length, far, path) < end + STOP
    idata = far(checkpoint=path, cores=2)
    assert_same_run(idata, prolonged)
    assert warmup_of(idata) == warmup_of(prolonged)


@pytest.mark.parametrize("sampler", ["nutpie"], indirect=True)
def test_on_nutpie_a_killed_warm_up_goes_on_from_its_draws(far, prolonged, tmp_path):
    path = tmp_path / "run"
    stored = killed_after(LEAST["nutpie"] + 1, far, path)
    assert stored < warmup_of(prolonged).draws
    idata = far(checkpoint=path)
    np.testing.assert_array_equal(
        *(each["warmup_posterior"]["x"][:, :stored] for each in (idata, prolonged))
    )
    assert warmup_of(idata).reason == "settled"
    assert abs(idata["posterior"]["x"] - FAR["nutpie"]).max() < 15


@pytest.fixture(scope="module")
def metropolis():
    """Two modes, `apart` from each other, of a scalar with the given `width`."""
    with pm.Model() as model:
        width, apart = pm.Data("width", 1.0), pm.Data("apart", 0.0)
        pm.Potential("modes", -(((abs(pm.Flat("x")) - apart / 2) / width) ** 2) / 2)
        case = Case(model, pm.Metropolis())

    def run(data, **options):
        pm.set_data({"width": 1.0, "apart": 0.0} | data, model=model)
        return case.until_converged(**OPTIONS | RULE | options)

    return run


def test_metropolis_tunes_until_it_can_move(metropolis):
    idata = metropolis({"width": 1e-7})
    assert warmup_of(idata).reason == "settled"
    assert idata["posterior"]["x"].std() == pytest.approx(1e-7, rel=0.4)


def test_chains_that_never_agree_end_it_at_its_limit(metropolis):
    starts = [{"x": -500.0}, {"x": 500.0}]
    idata = metropolis({"apart": 1000.0}, initvals=starts, progress=(log := io.StringIO()))
    assert warmup_of(idata) == Warmup(2000, "limit")
    assert "2,000 draws, which is its limit, before the chains had settled" in log.getvalue()


def test_a_discrete_model_tunes_until_it_has_arrived():
    with pm.Model() as model:
        pm.Poisson("k", 1e4, initval=10)
        idata = Case(model, pm.Metropolis(scaling=60.0)).until_converged(**OPTIONS | RULE)
    assert warmup_of(idata).draws > LEAST["pymc"]
    assert warmup_of(idata).reason == "settled"
    assert abs(idata["posterior"]["k"] - 1e4).max() < 500
