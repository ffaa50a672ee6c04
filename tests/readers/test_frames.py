"""Long tables, samplers' own columns, and the tables that pandas holds or stores."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1

from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.memory import from_frame

X = ar1(2, 30, (6,))
RUN = xr.Dataset(
    {
        "mu": (("chain", "draw"), X[..., 0]),
        "theta": (("chain", "draw", "school"), X[..., 1:3]),
        "z": (("chain", "draw", "i"), (X[..., 3:] > 0).astype(int)),
    },
    {"chain": [1, 2], "draw": range(30), "school": ["Mt. Hermon", "Choate"], "i": [1, 2, 3]},
)
EXPECTED = {"mu": X[..., 0], "theta[Mt. Hermon]": X[..., 1], "theta[Choate]": X[..., 2]}
EXPECTED |= {f"z[{i}]": X[..., 2 + i] > 0 for i in (1, 2, 3)}
WIDE = pd.DataFrame(
    {"chain": np.repeat([1, 2], 30), "draw": np.tile(range(30), 2)}
    | {name: x.ravel() * 1 for name, x in EXPECTED.items()}
)
GATHERED = pd.concat(
    [RUN[v].to_dataframe(".value").reset_index().assign(**{".variable": v}) for v in RUN],
    ignore_index=True,
).rename(columns={"chain": ".chain", "draw": ".iteration"})
GATHERED[".draw"] = 30 * GATHERED[".chain"] + GATHERED[".iteration"]

FRAMES = {
    "wide": WIDE,
    "indexed": WIDE.set_index(["chain", "draw"]),
    "concatenated": WIDE.set_index("draw").rename_axis(None).drop(columns="chain"),
    "RevBayes": WIDE.rename(columns={"chain": "Replicate_ID", "draw": "Iteration"}),
    "nullable": WIDE.convert_dtypes(),
    "categorical": WIDE.astype({"chain": "category"}).assign(at=pd.Timestamp(2026, 1, 1)),
    "melted": WIDE.melt(["chain", "draw"]).astype({"variable": "category"}),
    "melted and shuffled": WIDE.melt(["chain", "draw"]).sample(frac=1, random_state=0),
    "melted under another name": WIDE.melt(["chain", "draw"], var_name="quantity"),
    "gather_draws": GATHERED,
    "xarray": RUN.to_dataframe(),
    "xarray, flat": RUN.to_dataframe().reset_index(),
}


@pytest.mark.parametrize("stored", ["memory", "csv", "parquet", "feather"])
@pytest.mark.parametrize("form", FRAMES)
def test_one_run_in_any_shape_and_store(tmp_path, load, scalars, form, stored):
    frame = FRAMES[form]
    if stored != "memory":
        getattr(frame, f"to_{stored}")(tmp_path / "run")
    draws = from_frame(frame) if stored == "memory" else load(tmp_path / "run")
    np.testing.assert_equal(scalars(draws), EXPECTED)
    assert sorted(draws.posterior) == ["mu", "theta", "z"]


def test_tidybayes_without_chains():
    frame = GATHERED.assign(**{".chain": np.nan, ".iteration": np.nan})
    np.testing.assert_array_equal(from_frame(frame).posterior["mu"], X[..., 0].reshape(1, 60))


def test_a_long_table_of_one_variable():
    frame = WIDE[["chain", "draw", "mu"]].melt(["chain", "draw"])
    np.testing.assert_equal(dict(from_frame(frame).posterior), {"mu": X[..., 0]})


def test_a_long_tables_statistics_warmup_and_labels(saved, load, scalars):
    wide = WIDE[["chain", "draw"]].assign(**{"b[1,2]": WIDE.mu, "divergent__": WIDE.draw == 20})
    text = (wide.assign(warmup=wide.draw < 10) * 1).melt(["chain", "draw"]).to_csv(sep="\t")
    draws = load(saved("a", text))
    np.testing.assert_equal(scalars(draws), {"b[1, 2]": X[:, 10:, 0]})
    assert draws.sample_stats["diverging"].sum() == 2


def test_a_column_that_tells_runs_apart_is_not_an_index():
    frame = WIDE[["draw", "mu"]].assign(run=WIDE.chain.map({1: "a", 2: "b"}))
    np.testing.assert_equal(dict(from_frame(frame).posterior), {"mu": X[..., 0]})


def test_only_stans_table_is_known_to_come_from_a_model():
    stan = WIDE.rename(columns={"chain": "chain__", "draw": "iter__"})
    draws = from_frame(stan.assign(lp__=WIDE.mu, accept_stat__=0.9))
    assert (draws.chains, draws.roles.modelled) == (2, True)
    assert not from_frame(WIDE).roles.modelled


def test_a_parameter_called_value():
    frame = WIDE[["chain", "draw", "mu"]].assign(value=-WIDE.mu, name="m1")
    assert list(from_frame(frame).posterior) == ["mu", "value"]


def test_arvizs_own_export(saved, load, scalars):
    frame = WIDE[["chain", "draw"]].copy()
    frame["posterior", "mu"] = WIDE.mu
    frame["posterior", "theta[0]", "St. Paul's"] = -WIDE.mu
    frame["log_likelihood", "y[0]", 0] = frame["sample_stats", "energy"] = WIDE.mu
    frame["sample_stats", "diverging"] = WIDE.draw == 3
    for draws in (from_frame(frame), load(saved("a", frame.to_csv()))):
        np.testing.assert_equal(scalars(draws), {"mu": X[..., 0], "theta[0]": -X[..., 0]})
        assert (set(draws.sample_stats), draws.sample_stats["diverging"].sum()) == (
            {"energy", "diverging"},
            2,
        )


@pytest.mark.parametrize(
    ("divergent", "others"),
    [
        ("numerical_error", "is_accept hamiltonian_energy n_steps step_size lp log_density"),
        ("diverging", "energy energy_error tree_depth step_size step_size_bar n_steps lp"),
        ("diverging", "depth maxdepth_reached logp energy mean_tree_accept step_size"),
        ("diverging", "potential_energy num_steps accept_prob energy adapt_state.step_size"),
        ("is_divergent", "is_turning energy num_integration_steps acceptance_rate"),
        ("has_divergence", "target_log_prob leapfrogs_taken log_accept_ratio energy step_size"),
        ("divergent", "accept_stat stepsize treedepth n_leapfrog energy"),
    ],
)
def test_samplers_own_columns(divergent, others):
    frame = WIDE[["chain", "draw", "mu"]].assign(**dict.fromkeys(others.split(), WIDE.mu.abs()))
    draws = from_frame(frame.assign(**{divergent: WIDE.draw == 5}))
    assert list(draws.posterior) == ["mu"]
    assert draws.sample_stats["diverging"].sum() == 2
    assert "energy" in draws.sample_stats


@pytest.mark.parametrize("beside", ["lp", "lp__ energy__ divergent__", "acceptance_rate"])
def test_parameters_named_like_a_samplers_columns(beside):
    names = ["depth", "energy", "step_size", "chi2", "time", "state", "temperature"]
    frame = pd.DataFrame(ar1(1, 40, (7,))[0], columns=names)
    assert list(from_frame(frame.assign(**dict.fromkeys(beside.split(), 1.5))).posterior) == names


@pytest.mark.parametrize("stored", ["parquet", "feather"])
def test_columns_of_arrays_and_a_file_for_each_chain(tmp_path, load, stored):
    for chain, x in enumerate(X):
        frame = pd.DataFrame({"v": list(x), "m": x.reshape(30, 2, 3).tolist()})
        getattr(frame, f"to_{stored}")(tmp_path / f"chain{chain}.{stored}")
    draws = load(tmp_path)
    np.testing.assert_equal(dict(draws.posterior), {"v": X, "m": X.reshape(2, 30, 2, 3)})
    assert draws.notes == ()


@pytest.mark.parametrize("stored", ["parquet", "feather"])
def test_arrow_faults(tmp_path, refused, monkeypatch, stored):
    path = tmp_path / "run"
    getattr(pd.DataFrame({"a": np.ones(10**5)}), f"to_{stored}")(path, compression="zstd")
    with monkeypatch.context() as patch:
        patch.setenv(limits.LIMIT_VARIABLE, "0.001")
        assert path.stat().st_size < 1e6 / 16
        refused("over the size limit", path)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, f"pyarrow.{stored}", None)
        refused(r"needs pyarrow: pip install 'chainstop\[parquet\]'", path)
    path.write_bytes(path.read_bytes()[:-20])
    refused("truncated or damaged", path)
    getattr(WIDE[:0], f"to_{stored}")(path)
    refused("no draws yet", path)


@pytest.mark.parametrize(
    ("cell", "cause"), [("failed", "'failed' among numbers"), ([1.5], "arrays of numbers")]
)
@pytest.mark.parametrize("row", [0, 7])
def test_a_stray_cell_does_not_hide_a_parameter(cell, cause, row):
    cells = WIDE.mu.tolist()
    cells[row] = cell
    with pytest.raises(InputError, match=f"'mu'.*({cause}|among numbers)"):
        from_frame(WIDE.assign(mu=pd.Series(cells, dtype=object)))


@pytest.mark.parametrize("shape", ["wide", "melted"])
@pytest.mark.parametrize("key", [(1, 2), ("north", "south")])
@pytest.mark.parametrize(
    ("divergent", "others"),
    [
        ("numerical_error", "is_accept hamiltonian_energy max_hamiltonian_energy_error n_steps lp"),
        ("divergent__", "lp__ energy__ treedepth__"),
        ("diverging", "lp"),
    ],
)
def test_statistics_beside_another_key_column(scalars, divergent, others, key, shape):
    def fit(at):
        own = WIDE[["chain", "draw"]].assign(dataset=key[at], mu=X[..., at].ravel())
        own = own.assign(**dict.fromkeys(others.split(), own.mu.abs()))
        return own.assign(**{divergent: 1.0 * (WIDE.draw == at)})

    frame = pd.concat([fit(0), fit(1)], ignore_index=True)
    frame = frame if shape == "wide" else frame.melt(["chain", "draw", "dataset"])
    draws = from_frame(frame)
    np.testing.assert_equal(scalars(draws), {f"mu[{k}]": X[..., at] for at, k in enumerate(key)})
    assert draws.sample_stats["diverging"].sum() == 4


def test_a_linear_predictor_called_lp_is_judged():
    frame = WIDE[["chain", "draw"]].assign(**dict.fromkeys(["lp[1]", "lp[2]", "energy__"], WIDE.mu))
    assert list(from_frame(frame).posterior) == ["lp"]
