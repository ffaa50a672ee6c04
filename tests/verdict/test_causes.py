"""The likeliest cause leads, its remedy works, and a merely short run is given none."""

import logging
import re
from itertools import product

import emcee
import numpy as np
import pytest
import xarray as xr
from chains import ar1, phi_for

import chainstop
from chainstop import check
from chainstop.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


def run_emcee(log_prob, start, **settings):
    sampler = emcee.EnsembleSampler(*start.shape, log_prob, vectorize=True)
    sampler.random_state = np.random.RandomState(1).get_state()
    return chainstop.run_emcee(sampler, start, **settings)


def normal(*shape):
    return np.random.default_rng(1).normal(size=shape)


def nuts(x, diverging, **stats):
    return Draws({"x": x}, {"diverging": diverging, "energy": normal(*diverging.shape), **stats})


def test_the_centred_eight_schools_are_told_to_reparameterise(data_dir):
    report = check(data_dir / "netcdf" / "pymc4_2022_centered_eight.nc")
    assert report.status == "needs_more_draws"
    assert report.message.startswith("The run has 48 divergences in 2,000 draws, mostly where tau ")
    assert "Reparameterise" in report.message
    assert "more draws" not in str(report)
    assert str(report).count("48 divergences") == 1


@pytest.mark.parametrize(
    ("divergences", "cause"), [(0, "short"), (4, "short"), (40, "divergences")]
)
def test_a_few_divergences_do_not_lead(divergences, cause):
    diverging = (np.arange(1200) % 30 == 0).reshape(4, 300)
    diverging.flat[30 * divergences :] = False
    report = check(nuts(ar1(4, 300, phi=0.8), diverging))
    assert report.cause == cause
    assert "mostly where" not in report.message


@pytest.mark.parametrize(
    ("accepted", "advice"), [(0.8, "=0.95"), (0.95, "=0.99"), (0.99, "already")]
)
def test_target_accept_is_raised_from_where_it_is(accepted, advice):
    x = ar1(4, 300, phi=0.8)
    message = check(nuts(x, x > 1.5, acceptance_rate=np.full(x.shape, accepted))).message
    assert "mostly where x is high" in message
    assert advice in message


def test_divergences_that_gather_lead_though_they_are_a_small_share():
    x = ar1(4, 1000, phi=0.9)
    report = check(nuts(x, x < np.sort(x, axis=None)[16]))
    assert (report.divergences, report.cause) == (16, "divergences")


def test_separate_modes_lead_over_divergences():
    x = ar1(4, 1000)
    apart = x + np.array([0, 0, 9, 9])[:, None]
    report = check(nuts(apart, x > 2))
    assert report.cause == "modes"
    assert re.search(r"next likeliest cause .* \d+ divergences", report.message)


def funnel(seed, draws=2000):
    rng = np.random.default_rng(seed)
    tau = np.exp(rng.normal(1, 1, (4, draws)))
    return tau, tau * rng.normal(size=tau.shape), tau < 0.3


@pytest.mark.parametrize("stuck", [slice(1300, None), slice(None), slice(600), slice(500, 1200)])
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_a_chain_stuck_in_a_funnel_is_told_to_reparameterise(stuck, jitter):
    tau, theta, diverging = funnel(0)
    tau[0, stuck], theta[0, stuck] = 0.1 + jitter * normal(2, 2000)[:, stuck]
    diverging[0, stuck] = np.arange(2000)[stuck] % 7 == 0
    report = check(Draws({"tau": tau, "theta": theta}, {"diverging": diverging}))
    assert report.cause == "divergences"
    assert "mostly where tau is low" in report.message
    assert "Reparameterise" in report.message


def test_a_chain_that_alone_diverges_from_its_first_draw_is_frozen_first():
    x, diverging = ar1(4, 1000), np.zeros((4, 1000), bool)
    x[2], diverging[2] = 9, True
    report = check(nuts(x, diverging))
    assert report.cause == "frozen"
    assert "The next likeliest cause is a funnel" in report.message


@pytest.mark.parametrize(
    ("divergences", "gathered", "reparameterise"),
    [(1, True, False), (4, True, False), (10, False, False), (10, True, True), (40, False, True)],
)
def test_only_divergences_that_are_many_or_gather_blame_the_model(
    divergences, gathered, reparameterise
):
    x = ar1(4, 800, phi=0)
    order = x if gathered else normal(4, 800)
    report = check(nuts(x, order < np.sort(order, axis=None)[divergences]), preset="stan")
    assert (report.converged, report.divergences) == (True, divergences)
    for text in (report.message, *report.warnings):
        assert ("reparameterise" in text.lower()) == reparameterise
        assert "target_accept=0.95" in text


@pytest.mark.parametrize("apart", [2, 4, 5, 5.2, 6, 6.2, 2 * np.pi, 360])
@pytest.mark.parametrize("layout", ["vector", "scalars", "three"])
def test_switched_labels_are_named_however_far_apart(apart, layout):
    orders = [[0, 1, 2], [1, 2, 0]] if layout == "three" else [[0, 1], [1, 0]]
    means = apart * (np.array(2 * orders)[:, None] - 0.5)
    mu = means + 0.16 * normal(4, 1000, len(orders[0]))
    report = check({"a": mu[..., 0], "b": mu[..., 1]} if layout == "scalars" else {"mu": mu})
    assert report.cause == "modes"
    assert "That is label switching" in report.message
    assert ("angle" in report.message) == (apart in {2 * np.pi, 360})


def test_modes_in_unrelated_scalars_are_not_called_switched_labels():
    x = ar1(4, 1000, (2,)) + np.array([0, 0, 1, 1])[:, None, None] * [8, 5]
    assert "That is label switching" not in check(x).message


@pytest.mark.parametrize(("height", "decay"), [(30, 5), (100, 5), (30, 60), (1000, 100), (20, 250)])
@pytest.mark.parametrize("chains", [1, 4])
def test_the_burn_that_a_transient_is_given_mends_it(chains, height, decay):
    x = ar1(chains, 3000, phi=0.1) + height * np.exp(-np.arange(3000) / decay)
    report = check(x, burn=2)
    assert "needs more draws" not in str(report)
    (burn,) = re.findall(r"burn=(\d+) \(--burn \1 in a shell\)", report.message)
    assert decay < int(burn) < max(150, 12 * decay)
    assert check(x, burn=int(burn), preset="stan").converged


def test_a_transient_of_nuts_asks_for_warm_up_and_not_for_burn():
    x = ar1(4, 1000, phi=0) + 30 * 0.97 ** np.arange(1000)
    message = check(nuts(x, np.zeros(x.shape, bool))).message
    assert "warm-up was too short, so sample again with a larger tune" in message
    assert "burn" not in message


def test_a_live_run_can_drop_its_transient_by_the_line_given():
    monitor = chainstop.Monitor(burn=10, max_draws=1500)
    monitor.update(ar1(4, 1500, phi=0) + 30 * 0.97 ** np.arange(1500))
    (line,) = re.findall(r"chainstop.check\(.*\)", monitor.report.message)
    assert eval(line).converged


def test_a_drift_that_never_ends_is_no_transient():
    for chains in (1, 4):
        x = ar1(chains, 2000) + np.linspace(10, 0, 2000)
        assert check(x).cause != "transient"


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_minus_infinity_is_named_at_the_first_check(caplog):
    def log_prob(w):
        return np.where(abs(w).max(1) < 10, 0, -np.inf)

    with caplog.at_level(logging.WARNING, "chainstop"):
        report = run_emcee(log_prob, 100 + 0.1 * normal(16, 2), max_draws=60).report
    assert "-inf for every walker, and has been since the start" in report.message
    assert caplog.messages == [f"chainstop: {report.message}"]


def test_minus_infinity_names_its_chains_and_not_those_that_escaped():
    x, lp = ar1(4, 200, phi=0.9), normal(4, 200)
    lp[1, :5] = -np.inf
    assert check(Draws({"x": x}, {"lp": lp})).cause == "short"
    x[2], lp[2] = 50, -np.inf
    assert "-inf for chain 2," in check(Draws({"x": x}, {"lp": lp})).message


@pytest.mark.parametrize("strays", [[0, 1], [3, 17]])
@pytest.mark.slow
def test_walkers_on_an_island_are_measured_and_can_be_dropped(strays):
    def log_prob(w):
        return np.logaddexp(-0.5 * (w**2).sum(1), -40 - 0.5 * (((w - 30) / 0.3) ** 2).sum(1))

    start = normal(32, 4)
    start[strays] = 30 + 0.1 * start[strays]
    run = run_emcee(log_prob, start, max_draws=500)
    found = re.match(
        r"Walkers (\d+) and (\d+) are stranded (\d+) log units below .* with (.*)\.$",
        run.report.message,
    )
    assert [int(found[1]), int(found[2])] == strays
    assert int(found[3]) == pytest.approx(40, abs=2)
    rest = eval(found[4])
    assert (rest.chains, rest.cause) == (30, "short")


@pytest.mark.parametrize(("depth", "cause"), [(40, "strays"), (2, "modes")])
def test_a_chain_is_to_be_dropped_only_if_its_mode_is_negligible(depth, cause):
    x = ar1(4, 1000)
    lp = -0.5 * x**2
    x[1], lp[1] = x[1] + 20, lp[1] - depth
    message = (report := check(Draws({"x": x}, {"lp": lp}))).message
    assert report.cause == cause
    assert ("--coords chain=0,2,3" in message) == (cause == "strays")


@pytest.mark.parametrize("sign", [1, -1], ids=["from_numpyro", "through_pymc"])
def test_numpyros_log_density_is_read_with_either_sign(sign):
    x = ar1(4, 1000)
    lp = -0.5 * x**2
    x[1], lp[1] = x[1] + 20, lp[1] - 40
    stats = {"lp": sign * lp, "energy": 0.5 * normal(4, 1000) ** 2 - lp}
    report = check(Draws({"x": x}, stats, library="numpyro"))
    assert report.cause == "strays"
    assert "--coords chain=0,2,3" in report.message


def test_a_phase_on_the_seam_is_recognised():
    def log_prob(w):
        inside = (w[:, 0] >= 0) & (w[:, 0] < 2 * np.pi)
        return np.where(inside, 50 * np.cos(w[:, 0]) - 0.5 * w[:, 1] ** 2, -np.inf)

    start = 0.1 * normal(32, 2)
    start[:, 0] %= 2 * np.pi
    report = run_emcee(log_prob, start, max_draws=500, parameter_names=["phase", "k"]).report
    assert "phase lie in places that are 2π apart" in report.message


@pytest.mark.parametrize(
    ("apart", "sd", "cause"),
    [
        *[(2 * np.pi, 0.1, "angle"), (2 * np.pi, 1, "angle"), (360, 5, "angle")],
        *[(6, 1, "modes"), (6.2, 0.02, "modes"), (np.pi, 0.1, "modes"), (300, 5, "modes")],
        *[(5, 0.16, "modes"), (5.5, 0.1, "modes"), (6.2, 0.16, "modes"), (330, 4, "modes")],
    ],
)
def test_only_modes_a_turn_apart_suggest_an_angle(apart, sd, cause):
    x = 1 + sd * ar1(4, 1000) + apart * np.array([0, 1, 0, 1])[:, None]
    assert check(x).cause == cause


@pytest.mark.parametrize(
    "disorder",
    [
        lambda x: x.swapaxes(0, 1),
        lambda x: x[:3].swapaxes(0, 1),
        lambda x: x[:4, :, 0].T,
        lambda x: x.swapaxes(1, 2),
        lambda x: np.stack([x, 2 * x]),
    ],
    ids=["emcee", "three chains", "stan", "draws last", "tempered"],
)
def test_the_order_suggested_for_the_axes_is_right(disorder):
    array = disorder(ar1(16, 600, (2,), phi=0.6))
    report = check(array)
    assert report.status == "undetermined"
    fix = re.search(r"pass (array\[0\]|[\w.]+\(.*?\))", report.message)[1]
    assert eval(fix).shape[1] == 600


@pytest.mark.parametrize("shape", [(1000, 16, ()), (2, 20, (500,))])
def test_many_chains_or_many_elements_are_not_out_of_order(shape):
    assert check(ar1(*shape, phi=0.7)).cause == "too_few"


@pytest.mark.parametrize("settings", [{}, {"consecutive": 1}, {"consecutive": 1, "every": 4}])
@pytest.mark.parametrize("offset", [0, 1])
def test_many_short_chains_are_judged_by_nested_rhat(settings, offset):
    groups = np.arange(2048) % 8
    x = ar1(2048, 8, phi=0.2) + offset * (groups == 3)[:, None]
    data = xr.Dataset({"x": (("chain", "draw"), x)}, coords={"ensemble": ("chain", groups)})
    report = check(data, criteria=["maxNestedRhat"], **settings)
    assert report.criteria["maxNestedRhat"].value == chainstop.stats.rhat_nested(x, groups)
    assert report.converged == (not offset)
    if report.converged:
        assert float(re.search(r"within ([\d.]+)", report.message)[1]) > 4 * (1.5 / x.size) ** 0.5
    assert check(data).status == "undetermined"


@pytest.mark.parametrize(
    "shape",
    [lambda x: 1.6 * x, lambda x: 90 * x, lambda x: np.exp(2 * x), lambda x: np.floor(3 * abs(x))],
    ids=["radians", "degrees", "skewed", "counts"],
)
@pytest.mark.slow
def test_a_run_that_is_only_short_is_given_no_other_cause(shape):
    runs = product([1, 4, 32], [60, 300], [3, 30, 200])
    for seed, (chains, draws, tau) in enumerate(runs):
        z = ar1(chains, draws, (2,), phi=phi_for(tau), seed=seed)
        report = check(
            Draws({"x": shape(z)}, {"lp": -0.5 * (z**2).sum(axis=-1)} if seed % 2 else {})
        )
        assert report.cause not in {"transient", "angle", "axes", "strays"}, seed
