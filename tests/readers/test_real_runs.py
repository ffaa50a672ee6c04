"""Every run in the data folder, against what its README says."""

import h5py
import numpy as np
import pandas as pd
import pytest

import chainstop
from chainstop import readers, stats


@pytest.mark.parametrize(
    ("name", "shape", "rhat", "ess", "divergences"),
    [
        ("pymc5_univariate_normal", (4, 1000, 2), 1.004, 1543, 0),
        ("pymc5_2025_non_centered_eight", (4, 500, 18), 1.006, 834, 0),
        ("pymc4_2022_centered_eight", (4, 500, 10), 1.062, 67, 48),
        ("pymc3_2019_centered_eight", (4, 500, 10), 1.071, None, 43),
        ("arviz_2018_flat_centered_eight", (4, 500, 10), 1.015, 188, 0),
    ],
)
def test_netcdf(data_dir, load, scalars, name, shape, rhat, ess, divergences):
    draws = load(data_dir / "netcdf" / f"{name}.nc")
    found = scalars(draws)
    x = np.stack(list(found.values()), axis=-1)
    assert x.shape == shape
    assert stats.rhat(x).max() == pytest.approx(rhat, abs=5e-4)
    assert ess is None or stats.ess_bulk(x).min() == pytest.approx(ess, abs=1)
    assert np.sum(draws.sample_stats.get("diverging", 0)) == divergences
    assert ("theta[Choate]" in found) == ("eight" in name)


def test_bernoulli_matches_r(data_dir, load):
    theta = load(data_dir / "cmdstan/bern").posterior["theta"]
    assert theta.shape == (4, 1000)
    assert stats.rhat(theta) == pytest.approx(1.006789, abs=1e-6)
    assert stats.ess_bulk(theta) == pytest.approx(1407.5124, abs=1e-4)
    assert stats.ess_tail(theta) == pytest.approx(1291.7131, abs=1e-4)
    assert stats.mcse_mean(theta) == pytest.approx(0.003234, abs=1e-6)


def test_blocker_matches_r(data_dir, load, scalars):
    found = scalars(load(data_dir / "cmdstan/blocker"))
    reference = pd.read_csv(data_dir / "cmdstan/blocker/reference_posterior.csv", index_col=0)
    labels = reference.index.str.replace(r"\.(\d+)$", r"[\1]", regex=True)
    x = np.stack([found[label] for label in labels], axis=-1)
    assert x.shape == (2, 1000, 48) == (2, 1000, len(found))
    ours = {
        "rhat_rank": stats.rhat,
        "ess_bulk": stats.ess_bulk,
        "ess_tail": stats.ess_tail,
        "mcse_mean": stats.mcse_mean,
    }
    for column, statistic in ours.items():
        np.testing.assert_allclose(statistic(x), reference[column], rtol=1e-6, err_msg=column)


def test_saved_warmup_and_matrices(data_dir, load, scalars):
    folder = data_dir / "cmdstan/eight_schools_warmup"
    draws = load(folder)
    found = scalars(draws)
    assert (draws.chains, draws.length, len(found)) == (4, 100, 34)
    assert draws.posterior["eta"].shape == (4, 100, 2, 4)
    table = pd.read_csv(sorted(folder.iterdir())[2], comment="#")[500:]
    np.testing.assert_allclose(found["eta[2, 3]"][2], table["eta.2.3"])
    np.testing.assert_allclose(draws.sample_stats["lp"][2], table["lp__"])
    assert draws.coords["chain"].tolist() == [1, 2, 3, 4]


def test_chains_in_different_modes(data_dir, load, scalars):
    found = scalars(load(data_dir / "cmdstan/mix"))
    flagged = {label for label, x in found.items() if stats.rhat(x) > 1.05}
    assert {"mu[1]", "mu[2]", "theta"} <= flagged
    assert stats.rhat(found["sigma[1]"]) > 1.01
    assert chainstop.check(data_dir / "cmdstan/mix").status == "not_mixing"
    report = chainstop.check(data_dir / "cmdstan/mix", var_names=["mu"])
    assert report.criteria["maxRhat"].worst in {"mu[1]", "mu[2]"}


def test_single_runs(data_dir, load):
    paths = sorted((data_dir / "cmdstan/single").iterdir())
    assert [(d.chains, d.length, d.notes) for d in map(load, paths)] == [(1, 1000, ())] * 3
    warnings = " ".join(chainstop.check(paths[2]).warnings)
    assert "7 divergences" in warnings
    assert "0.26" in warnings


def test_emcee(data_dir, load):
    path = data_dir / "emcee/allesfitter_toi216_gp.h5"
    draws = load(path)
    assert list(draws.posterior) == ["var_0", "var_1", "var_2"]
    with h5py.File(path, locking=False) as file:
        np.testing.assert_array_equal(draws.posterior["var_1"], file["mcmc/chain"][..., 1].T)
    assert (draws.chains, draws.length) == (50, 100)


@pytest.mark.parametrize("name", ["", "CODAindex.txt", "CODAchain2.txt"])
def test_coda(data_dir, load, name):
    draws = load(data_dir / "coda" / name)
    assert {k: v.shape for k, v in draws.posterior.items()} == dict.fromkeys(
        ("alpha", "beta"), (2, 5000)
    )
    assert draws.posterior["alpha"][:, 0].tolist() == [-0.316415, 0.164198]
    assert max(map(stats.rhat, draws.posterior.values())) == pytest.approx(1.001, abs=5e-4)


def test_cobaya(data_dir, load):
    assert [load(data_dir / f"cobaya/cb.{i}.txt").length for i in (1, 2)] == [5446, 5843]
    draws = load(data_dir / "cobaya")
    assert (list(draws.posterior), draws.chains, draws.length) == (["x0", "x1"], 2, 5446)
    assert "5,843" in draws.notes[0]
    burn = chainstop.check(data_dir / "cobaya").burn
    x0, x1 = (x[:, burn:].ravel() for x in draws.posterior.values())
    assert np.abs(x0).max() < 5 < draws.posterior["x0"][0, 0]
    assert (x0.mean(), x0.std()) == pytest.approx((0, 1), abs=0.1)
    assert np.corrcoef(x0, x1)[0, 1] == pytest.approx(-0.9, abs=0.03)


def test_radvel_export(data_dir, load):
    draws = load(data_dir / "tables/sample_radvel_chains.csv.bz2")
    assert (draws.chains, draws.length, len(draws.posterior)) == (1, 1000, 14)
    assert draws.posterior["per1"][0, 0] == 2677.956042725138
    assert draws.sample_stats["lp"][0, 0] == -1965.4402142252106


def test_radvel_export_never_passes(data_dir):
    report = chainstop.check(
        data_dir / "tables/sample_radvel_chains.csv.bz2", criteria="maxGR", maxGR=99
    )
    assert report.status == "undetermined"
    assert "which walker" in report.message


def test_midge(data_dir, load):
    draws = load(data_dir / "tables/midge_gibbs.csv")
    assert list(draws.posterior) == ["theta", "precision", "sigma2"]
    assert (draws.chains, draws.length) == (1, 1000)
    quantiles = np.quantile(draws.posterior["theta"], [0.025, 0.5, 0.975])
    np.testing.assert_allclose(quantiles, [1.707, 1.804, 1.901], atol=5e-4)


@pytest.mark.parametrize(
    ("folder", "summary"),
    [("bern", "cmdstan-2-35-0-stansummary.csv"), ("blocker", "reference_posterior.csv")],
)
def test_a_glob_that_catches_a_summary(data_dir, refused, folder, summary):
    folder = data_dir / "cmdstan" / folder
    refused("is a summary", *sorted(folder.glob("*.csv")), blames=folder / summary)


def test_model_files_are_not_chains(data_dir, refused):
    for path in (*data_dir.glob("models/*.json"), data_dir / "README.md"):
        refused("not in a format", path)


def test_grouping_everything_into_runs(data_dir):
    folders = ("cmdstan", "coda", "cobaya", "netcdf")
    paths = [p for f in folders for p in sorted((data_dir / f).rglob("*.*"))]
    found = readers.runs(paths, readers.chainstop_readers())
    assert [len(run) for run in found] == [4, 1, 2, 1, 4, 2, 1, 1, 1, 3, 2, 1, 1, 1, 1, 1]
    assert [path for run in found for path in run] == paths


@pytest.mark.parametrize(
    ("name", "shape", "names", "said"),
    [
        ("fixed_param.csv", (1, 5000), ["y_sim"], "not a Markov chain"),
        ("nan_column", (4, 2000), ["var_0", "var_1", "var_2"], "var_1"),
        ("getdist_weights", (4, 4970), ["a", "b"], "trimmed"),
        ("cobaya_tempered", (1, 22421), [f"x{i}" for i in range(6)], "temperature of 16"),
        ("montepython", (2, 144), [f"p{i}" for i in range(24)], ""),
        ("mrbayes_gen", (2, 3000), ["LnL", "TL"], ""),
        ("turing.csv", (4, 2000), ["mu", "sigma"], "40 divergences"),
        ("ptmcmc", (1, 8000), ["a", "b"], "cov.npy"),
        ("draws.parquet", (4, 300), ["mu", "tau"], ""),
        ("draws.feather", (4, 300), ["mu", "tau"], ""),
        ("tidybayes_long.csv", (4, 300), ["mu", "tau"], ""),
    ],
)
def test_other_samplers_files(data_dir, load, name, shape, names, said):
    path = data_dir.parent / "cases/files" / name
    report = chainstop.check(draws := load(path))
    assert ((draws.chains, draws.length), list(draws.posterior)) == (shape, names)
    assert said in " ".join([report.message, *report.warnings])
    failing = {"nan_column": "undetermined", "cobaya_tempered": "undetermined"}
    assert report.status == (failing | {"getdist_weights": "not_mixing"}).get(name, report.status)
    assert report.converged or name not in {"mrbayes_gen", "turing.csv"}
