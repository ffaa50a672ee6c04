"""run_emcee gives emcee's own draws, and leaves the sampler as run_mcmc would."""

import arviz
import emcee
import numpy as np
import pytest
from ensemble_targets import (
    NEVER,
    QUICK,
    Shrinking,
    ball,
    gaussian,
    length,
    plain_run,
    seeded,
    whole,
    whole_chain,
    with_blob,
)

import chainstop
from chainstop import ChainstopError, ConvergenceWarning, run_emcee

unconverged = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


@pytest.mark.parametrize("thin_by", [1, 3])
def test_draws_are_run_mcmcs_and_the_sampler_can_go_on(thin_by):
    sampler = seeded()
    wrapper, backend = sampler.log_prob_fn, sampler.backend
    run = run_emcee(sampler, ball(), thin_by=thin_by, **QUICK)
    assert (run.report.converged, run.report.stopped_by) == (True, "criteria")
    assert (sampler.log_prob_fn, sampler.backend) == (wrapper, backend)
    expected = plain_run(0, length(run), thin_by=thin_by)
    np.testing.assert_array_equal(whole_chain(run), expected.get_chain())
    np.testing.assert_array_equal(whole(run, "lp", "sample_stats"), expected.get_log_prob())
    np.testing.assert_array_equal(sampler.acceptance_fraction, expected.acceptance_fraction)
    for one in (sampler, expected):
        one.run_mcmc(None, 3)
    np.testing.assert_array_equal(sampler.get_chain(), expected.get_chain())


@unconverged
def test_mixed_and_tuned_moves_give_run_mcmcs_draws():
    def moves():
        sequential = emcee.moves.GaussianMove(1.0, mode="sequential")
        return [(Shrinking(), 0.5), (emcee.moves.DEMove(), 0.2), (sequential, 0.3)]

    run = run_emcee(seeded(moves=moves()), ball(), max_draws=120, tune=True, **NEVER)
    expected = plain_run(0, 120, tune=True, moves=moves())
    np.testing.assert_array_equal(whole_chain(run), expected.get_chain())


@unconverged
def test_a_state_brings_its_random_state():
    state = emcee.State(ball(4), random_state=np.random.RandomState(4).get_state())
    run = run_emcee(seeded(99), state, max_draws=20)
    np.testing.assert_array_equal(whole_chain(run), plain_run(4, 20).get_chain())
    np.testing.assert_array_equal(state.coords, ball(4))


@unconverged
def test_an_integer_start_does_not_truncate_the_moves():
    run = run_emcee(seeded(), (10 * ball()).astype(int), max_draws=20)
    assert (whole_chain(run)[-1] % 1).any()


@unconverged
@pytest.mark.parametrize("options", [{}, {"log_prob": with_blob, "vectorize": False}])
def test_the_backend_grows_a_logarithmic_number_of_times(options):
    class Measuring(emcee.moves.StretchMove):
        def propose(self, model, state):
            sizes.add(len(backend.chain))
            return super().propose(model, state)

    sizes, sampler = set(), seeded(moves=Measuring(), **options)
    backend = sampler.backend
    run_emcee(sampler, ball(), max_draws=600, every=2, consecutive=1, **NEVER)
    assert 3 < len(sizes) < 30
    assert len(backend.chain) == len(backend.log_prob) == 600


@unconverged
def test_a_chain_taken_from_the_backend_survives_its_growth():
    sampler = plain_run(0, 40)
    earlier = sampler.get_chain()
    run_emcee(sampler, max_draws=600, **NEVER)
    expected = plain_run(0, 600).get_chain()
    np.testing.assert_array_equal(earlier, expected[:40])
    np.testing.assert_array_equal(sampler.get_chain(), expected)


def test_ensembles_of_different_sizes_each_give_their_own_draws():
    sizes = [12, 8, 10]
    samplers = [seeded(i, walkers=n) for i, n in enumerate(sizes)]
    run = run_emcee(samplers, [ball(i, n) for i, n in enumerate(sizes)], maxGR=1.1, **QUICK)
    assert run.report.converged
    assert not run.report.warnings
    ensemble = run.idata["posterior"]["ensemble"].values
    assert ensemble.tolist() == [0] * 12 + [1] * 8 + [2] * 10
    for i, n in enumerate(sizes):
        expected = plain_run(i, length(run), walkers=n).get_chain()
        np.testing.assert_array_equal(whole_chain(run)[:, ensemble == i], expected)
        np.testing.assert_array_equal(samplers[i].get_chain(), expected)


@unconverged
@pytest.mark.parametrize("numbers_between", [0, 24, 5000])
def test_samplers_made_in_a_row_do_not_share_random_numbers(numbers_between):
    def in_a_row():
        np.random.seed(1)  # noqa: NPY002
        for _ in range(2):
            yield emcee.EnsembleSampler(12, 2, gaussian, vectorize=True)
            np.random.randn(numbers_between)  # noqa: NPY002

    run = run_emcee(list(in_a_row()), [ball(), ball()], max_draws=30)
    assert any("Ensemble 1 would have used another's random" in w for w in run.report.warnings)
    first, second = in_a_row()
    for sampler in (first, second):
        sampler.run_mcmc(ball(), 30)
    np.testing.assert_array_equal(whole_chain(run)[:, :12], first.get_chain())
    assert not np.isin(whole_chain(run)[-1, 12:], second.get_chain()[-1]).any()
    again = run_emcee(list(in_a_row()), [ball(), ball()], max_draws=30)
    np.testing.assert_array_equal(whole_chain(again), whole_chain(run))


@unconverged
class TestNames:
    def test_the_default_names_are_arvizs(self):
        run = run_emcee(seeded(), ball(), max_draws=10)
        assert list(run.idata["posterior"].data_vars) == ["var_0", "var_1"]

    def test_the_samplers_own_names_and_vectors(self):
        names = {"b": [2, 0], "a": 1, "short": [3]}
        sampler = seeded(
            log_prob=lambda p: gaussian([p["a"], *p["b"], *p["short"]]),
            ndim=4,
            vectorize=False,
            parameter_names=names,
        )
        run = run_emcee(sampler, ball(ndim=4), max_draws=60, var_names="b")
        for name, columns in names.items():
            np.testing.assert_array_equal(whole(run, name), sampler.get_chain()[..., columns])
        assert list(run.report.parameters.index) == ["b[0]", "b[1]"]

    def test_a_vectorised_sampler_can_be_named(self):
        sampler = seeded()
        run = run_emcee(sampler, ball(), max_draws=10, parameter_names=("mass", "radius"))
        np.testing.assert_array_equal(whole(run, "radius"), sampler.get_chain()[..., 1])


def saved(run, path):
    run.idata.to_netcdf(str(path))
    return arviz.from_netcdf(str(path))


@unconverged
class TestBlobs:
    @pytest.mark.parametrize(
        ("blobs", "dtype", "expected"),
        [
            (lambda v: (v,), None, {"blob": lambda v: v}),
            (lambda v: (v, -v), None, {"blob": lambda v: [v, -v]}),
            (lambda v: (v > 0,), None, {"blob": lambda v: v > 0}),
            (
                lambda v: (v, [v, v], b"ok"),
                [("lp", float), ("a/b", float, 2), ("draw", "S2")],
                {"lp": lambda v: v, "a_b": lambda v: [v, v], "draw_": lambda v: "ok"},
            ),
            (lambda v: (v * 1j,), None, {"blob_real": lambda v: 0, "blob_imag": lambda v: v}),
            (lambda v: (v, "é"), object, {"blob_0": lambda v: v, "blob_1": lambda v: "é"}),
            (lambda v: ({"v": v, "w": "x"},), None, {"v": lambda v: v, "w": lambda v: "x"}),
            (lambda v: (v if v > 0 else None,), object, {"blob": lambda v: v if v > 0 else np.nan}),
            (lambda v: ({float(v)},), object, {"blob": lambda v: str({float(v)})}),
        ],
        ids=["one", "two", "bool", "structured", "complex", "mixed", "dict", "none", "object"],
    )
    def test_blobs_of_any_kind_are_kept_and_saved(self, blobs, dtype, expected, tmp_path):
        sampler = seeded(
            log_prob=lambda x: (gaussian(x), *blobs(x[0])), vectorize=False, blobs_dtype=dtype
        )
        run = run_emcee(sampler, ball(), max_draws=15, burn=5)
        assert list(run.report.parameters.index) == ["var_0", "var_1"]
        stored = saved(run, tmp_path / "run.nc")
        for prefix in ("", "warmup_"):
            assert set(stored[f"{prefix}blobs"].data_vars) == set(expected)
            draws = stored[f"{prefix}posterior"]["var_0"].values
            for name, rule in expected.items():
                np.testing.assert_array_equal(
                    stored[f"{prefix}blobs"][name].values, [[rule(v) for v in c] for c in draws]
                )

    def test_blobs_that_only_one_ensemble_has_do_not_cost_the_draws(self):
        samplers = [seeded(0, with_blob, vectorize=False), seeded(1)]
        run = run_emcee(samplers, [ball(0), ball(1)], max_draws=20)
        assert whole_chain(run).shape == (20, 24, 2)
        for report in (run.report, chainstop.Report.from_idata(run.idata)):
            assert sum("only some ensembles have blobs" in w for w in report.warnings) == 1


def test_the_cap_counts_burn_in_and_warns_once():
    sampler = seeded()
    with pytest.warns(ConvergenceWarning, match="(?s)was the cap.*minAfactor") as caught:
        run = run_emcee(sampler, ball(), max_draws=137, burn=20)
    assert [w.filename for w in caught] == [__file__]
    assert (run.report.stopped_by, run.report.burn, run.report.draws) == ("cap", 20, 117)
    assert sampler.iteration == 137


def never_called(x):
    raise AssertionError("sampling began")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_draw": 5}, "Did you mean 'max_draws'"),
        ({"max_draws": 0}, "max_draws must be"),
        ({"thin_by": 1.5}, "thin_by must be"),
        ({"var_names": "mass"}, "matches no variable"),
        ({"executor": 4}, "executor must be"),
        ({"parameter_names": "ab"}, "must be a list"),
        ({"parameter_names": ["a"]}, "the sampler's 2 parameters"),
        ({"parameter_names": ["a", "a"]}, "twice"),
        ({"parameter_names": ["a", 1]}, "must be strings"),
        ({"parameter_names": {"a": 0, "b": "1"}}, "needs a column"),
        ({"parameter_names": ["Rp/Rs", "b"]}, "netCDF reserves"),
        ({"parameter_names": ["draw", "b"]}, "a coordinate has that name"),
        ({"start": None}, r"needs a start of shape \(12, 2\)"),
        ({"start": ball().T}, r"has shape \(2, 12\)"),
        ({"start": "here"}, "not an array of numbers"),
        ({"start": np.where(np.eye(12, 2, -3), np.nan, ball())}, "first at walker 3"),
        ({"start": np.ones((12, 2))}, "not linearly independent"),
    ],
)
def test_bad_arguments_fail_before_any_sampling(keywords, message):
    with pytest.raises(ChainstopError, match=message):
        run_emcee(seeded(log_prob=never_called), **{"start": ball(), **keywords})


def test_samplers_that_do_not_belong_together_are_refused(tmp_path):
    def make(**options):
        return seeded(log_prob=never_called, **options)

    def on_disk(path):
        return make(backend=emcee.backends.HDFBackend(path))

    one, starts = make(), [ball(0), ball(1)]
    (tmp_path / "link").symlink_to(tmp_path)
    for samplers, start, message in [
        ([], [], "list is empty"),
        (gaussian, ball(), "not function"),
        ([one, one], starts, "0 and 1 are the same sampler"),
        ([one, make(backend=one.backend)], starts, "share a backend"),
        ([on_disk(tmp_path / "a.h5"), on_disk(tmp_path / "link/a.h5")], starts, "name="),
        ([one, make(ndim=3)], starts, "Ensemble 1 has 3 parameters"),
        ([one, make(vectorize=False, parameter_names=["a", "b"])], starts, "parameter_names"),
        ([one, make()], ball(), "its own start"),
        ([one, make()], [ball(), ball(walkers=5)], "start of ensemble 1 has shape"),
    ]:
        with pytest.raises(ChainstopError, match=message):
            run_emcee(samplers, start)


@unconverged
def test_the_check_of_the_start_can_be_skipped():
    run = run_emcee(seeded(), np.ones((12, 2)), max_draws=300, skip_initial_state_check=True)
    assert not run.report.converged
    assert length(run) == 300
