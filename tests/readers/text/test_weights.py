"""Weighted and tempered chains: GetDist, CosmoMC, MontePython, Cobaya and PTMCMCSampler."""

import numpy as np
import pandas as pd
import pytest
from chains import ar1

import chainstop
from chainstop import readers
from chainstop.readers import NoDrawsYet
from chainstop.readers.memory import from_frame

X = ar1(2, 60, (2,), phi=0).round(4)
WEIGHTS = np.tile([1, 3, 2], 20)
REPEATED = X.repeat(WEIGHTS, axis=1)
EXPECTED = {"a": REPEATED[..., 0], "b": REPEATED[..., 1]}
PARAMNAMES = "a \t \\alpha_{\\rm s}\nb*\t10^{9} b\n\n"
LOG_PARAM = """data.experiments=['fake']
data.parameters['b'] = [1, None, None, 0, 1, 'derived']
data.parameters['fixed'] = [1, None, None, 0.0, 1, 'cosmo']
#data.parameters['gone'] = [1, None, None, 0.1, 1, 'cosmo']
data.parameters['a']     = [ 2.2, None, None, 0.015, 0.01, 'cosmo']
"""


def rows(chain, form="{} 2.5 {:.4f} {:.4f}\n"):
    return "".join(form.format(w, *x) for w, x in zip(WEIGHTS, X[chain], strict=True))


@pytest.mark.parametrize(
    ("name", "names", "form"),
    [
        ("run_{}.txt", "run.paramnames", "{:.8e} 2.5 {:.8e} {:.8e}\n"),
        ("run.{}.txt", "run.paramnames", "{:16.7E}   0.2500000E+01{:16.7E}{:16.7E}\r\n"),
        ("2026-01-01_60__{}.txt", "2026-01-01_60_.paramnames", "{}  2.5\t{:e}\t{:e}\t\n"),
        ("run_{}.TXT", "run.paramnames", '"{}","2.5","{}","{}"\n'),
        ("2026-01-01_60__{}.txt", "log.param", "{}  2.5\t{:e}\t{:e}\t\n"),
    ],
)
def test_names_beside_the_chains(saved, load, scalars, name, names, form):
    saved(names, LOG_PARAM if names == "log.param" else PARAMNAMES)
    saved("run.covmat", "# a b\n1.5 0.5\n0.5 1.5\n"), saved("run.ranges", "a 0 1\nb 0 N\n")
    chains = [saved(name.format(i + 1), rows(i, form)) for i in (0, 1)]
    draws = load(chains[0].parent)
    np.testing.assert_equal(scalars(draws), EXPECTED)
    assert draws.auto_burn
    assert (draws.sample_stats["lp"] == -2.5).all()
    assert readers.runs(chains, readers.chainstop_readers()) == [chains]


def test_a_chain_caught_at_any_byte_gives_whole_rows_or_none_yet(saved, load):
    saved("run.paramnames", PARAMNAMES)
    text = rows(0, "{}  2.5\t{:e}\t{:e}\t\n")
    for size in range(1, 140):
        path = saved("run_1.txt", text[:size])
        if "\n" not in text[:size]:
            with pytest.raises(NoDrawsYet):
                load(path)
        else:
            found = load(path).posterior["b"]
            assert found.shape[1] >= WEIGHTS[: text[:size].count("\n")].sum()
            np.testing.assert_array_equal(found, REPEATED[:1, : found.shape[1], 1])


def test_montepython_is_markovian_after_its_last_update(saved, load, refused):
    saved("a_.paramnames", PARAMNAMES)
    update = "# After 60 accepted steps: update proposal with max(R-1) = 2.1 \n"
    draws = load(saved("a__1.txt", rows(1) + update + rows(1) + update + rows(0)))
    np.testing.assert_array_equal(draws.posterior["a"], REPEATED[:1, :, 0])
    assert "were left out" in draws.notes[0]
    refused("no draws yet", saved("a__1.txt", rows(0) + update), kind=NoDrawsYet)
    refused("Line 62 has the weight 0.5", saved("a__1.txt", rows(0) + update + "0.5 1 1 1\n"))


def test_a_wide_montepython_chain_without_its_names(saved, load):
    draws = load(saved("a__1.txt", rows(0, "{}  2.5\t{}\t{}\t" + "0.5\t" * 30 + "\n")))
    assert len(draws.posterior) == 34
    assert "looks like weights" in draws.notes[0]


@pytest.mark.parametrize(("decades", "warned"), [(30, True), (3, False)])
def test_headerless_weights_that_are_not_normalised(tmp_path, load, decades, warned):
    np.savetxt(tmp_path / "a", np.column_stack([0.3 * np.logspace(-decades, 0, 60), X[0]]))
    assert ("looks like weights" in load(tmp_path / "a").notes[0]) == warned


def test_cosmosis_names_its_weights_in_the_first_comment(saved, load):
    table = pd.DataFrame(X[0]).assign(weight=np.arange(60) / 1770)
    head = "#cosmo--h0\tcosmo--w\tweight\n#sampler=multinest\n## END_OF_PARAMS_INI\n"
    draws = load(saved("a", head + table.to_csv(sep="\t", header=False, index=False)))
    np.testing.assert_array_equal(draws.posterior["cosmo--w"], X[:1, :, 1])
    assert "nested-sampling weights" in draws.doubt


def test_getdist_faults(saved, refused):
    saved("a.paramnames", PARAMNAMES), saved("b.paramnames", PARAMNAMES)
    refused("5 columns.*a.paramnames make 4", saved("a_1.txt", "1 2.5 1 2 3\n" * 5))
    refused("over the size limit", saved("a_1.txt", "1e15 2.5 1 2\n"))
    saved("a_1.txt", rows(0))
    refused("several runs", saved("b_1.txt", rows(1)).parent)


def cobaya_table(temperature=1):
    chi2 = np.square(X[0]).sum(axis=1)
    return pd.DataFrame(
        {"weight": WEIGHTS, "minuslogpost": (3 + chi2 / 2) / temperature}
        | {"a": X[0, :, 0], "b": X[0, :, 1]}
        | {"minuslogprior": 3.0, "minuslogprior__0": 3.0, "chi2": chi2, "chi2__g": chi2}
    )


@pytest.mark.parametrize("temperature", [1, 1.5, 16])
@pytest.mark.parametrize("form", ["Cobaya", "CSV", "memory"])
def test_cobayas_table_in_any_form(saved, load, scalars, form, temperature):
    table = cobaya_table(temperature)
    text = table.to_csv() if form == "CSV" else "#" + table.to_csv(sep=" ", index=False)
    draws = from_frame(table) if form == "memory" else load(saved("run.1.txt", text))
    np.testing.assert_equal(scalars(draws), {name: x[:1] for name, x in EXPECTED.items()})
    np.testing.assert_allclose(-draws.sample_stats["lp"][0], table.minuslogpost.repeat(WEIGHTS))
    assert draws.auto_burn
    if temperature == 1:
        assert draws.doubt is None
    else:
        assert f"temperature of {temperature}," in draws.doubt


def test_a_temperature_in_the_settings(saved, load):
    saved("run.updated.yaml", "sampler:\n  mcmc:\n    temperature: 4\n")
    bare = cobaya_table().iloc[:, :4].to_csv(sep=" ", index=False)
    assert "temperature of 4" in load(saved("run.1.txt", "#" + bare)).doubt
    # Once a chain has been detempered, its own columns know better.
    assert not load(saved("run.1.txt", cobaya_table().to_csv(sep=" ", index=False))).doubt
    saved("mc.paramnames", PARAMNAMES), saved("mc.inputparams", "temperature = 2\n")
    assert "temperature of 2" in load(saved("mc_1.txt", rows(0))).doubt


def test_weights_in_a_table_with_chains(scalars):
    frame = pd.DataFrame(X.reshape(-1, 2), columns=["a", "b"])
    frame = frame.assign(chain=np.repeat([0, 1], 60), multiplicity=np.tile(WEIGHTS, 2))
    draws = from_frame(frame[:-1])
    np.testing.assert_equal(scalars(draws), {name: x[:, :-2] for name, x in EXPECTED.items()})
    assert "repeated" in draws.notes[0]


POSITIVE = np.exp(X[1, :, 0])


@pytest.mark.parametrize(
    ("column", "doubted"),
    [
        ({"weight": POSITIVE / POSITIVE.sum()}, True),
        ({"weights": POSITIVE / POSITIVE.max()}, True),
        ({"log_weight": np.log(POSITIVE / POSITIVE.sum())}, True),
        ({".log_weight": X[1, :, 0]}, True),
        ({"weight": POSITIVE, "minuslogpost": POSITIVE}, True),
        ({"log_likelihood": np.sort(POSITIVE)}, True),
        ({"weight": POSITIVE}, False),
        ({"weight": (250 + 10 * POSITIVE).round()}, False),
        ({"weight": POSITIVE > 1}, False),
        ({"log_weight": X[1, :, 0]}, False),
    ],
)
def test_importance_weights_against_parameters_of_that_name(column, doubted):
    draws = from_frame(pd.DataFrame({"a": X[0, :, 0], **column}))
    assert (draws.length, bool(draws.doubt)) == (60, doubted)
    assert any(next(iter(column)) in note for note in draws.notes)


@pytest.mark.parametrize(
    ("first", "warned"),
    [
        (WEIGHTS, True),
        (np.ones(60), True),
        (POSITIVE / POSITIVE.sum(), True),
        (POSITIVE, False),
        (np.arange(60), False),
        (WEIGHTS - 2, False),
    ],
)
def test_a_headerless_first_column_like_weights(tmp_path, load, first, warned):
    values = np.column_stack([first, X[0]])
    np.savetxt(tmp_path / "a.txt", values)
    pd.DataFrame(values).to_csv(tmp_path / "a.csv")
    for draws in (*map(load, tmp_path.iterdir()), from_frame(pd.DataFrame(values))):
        assert any("looks like weights" in note for note in draws.notes) == warned


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("cold", ["chain_1.txt", "chain_1.0.txt"])
def test_ptmcmc(tmp_path, load, named, cold):
    rate = np.r_[0, (X[0, 1:, 0] > 0).cumsum() / np.arange(1, 60)]
    for name, x in zip((cold, "chain_1.5.txt"), X, strict=True):
        np.savetxt(tmp_path / name, np.column_stack([x, -POSITIVE, -POSITIVE, rate, np.ones(60)]))
    np.save(tmp_path / "cov.npy", np.eye(2))
    np.savetxt(tmp_path / "covarianceJumpProposalAM_jump.txt", rate)
    if named:
        (tmp_path / "pars.txt").write_text("a\nb\n")
    draws = load(tmp_path)
    names = ["a", "b"] if named else ["var_0", "var_1"]
    np.testing.assert_equal(dict(draws.posterior), dict(zip(names, X[0].T[:, None], strict=True)))
    assert draws.doubt is None
    assert "temperature of 1.5" in load(tmp_path / "chain_1.5.txt").doubt


@pytest.mark.parametrize(("delimiter", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_ptmcmc_through_a_spreadsheet(saved, load, delimiter, point):
    saved("pars.txt", "a\nb\n")
    table = pd.DataFrame(np.column_stack([X[0], np.ones((60, 4))]))
    text = table.to_csv(sep=delimiter, decimal=point, header=False, index=False)
    draws = load(saved("chain_1.txt", "Exported\n\n" + text))
    np.testing.assert_equal(dict(draws.posterior), {"a": X[:1, :, 0], "b": X[:1, :, 1]})


@pytest.mark.parametrize(("width", "batch", "first"), [(2, 100, 0), (2, 7, 1), (400, 100, 1)])
def test_ptmcmcs_rate_is_that_of_each_write(tmp_path, load, width, batch, first):
    x = ar1(1, 150, (width,))[0]
    # Since version 2.1 the start is written alone, with a rate of zero.
    writes = (np.arange(150) + first * (batch - 1)) // batch + 1 - first
    rate = np.where(writes, 0.4 - 0.2 / np.maximum(writes, 1), 0)
    np.savetxt(tmp_path / "chain_1.txt", np.column_stack([x, x[:, :2], rate, np.full(150, 0.5)]))
    assert len(load(tmp_path).posterior) == width


@pytest.mark.parametrize("ending", ["moving", "sticky", "fixed", "indicators"])
def test_a_table_that_is_only_named_like_ptmcmcs(tmp_path, load, ending):
    rng, x = np.random.default_rng(0), 0.02 + 1e-4 * ar1(1, 300, (6,))[0]
    held = np.maximum.accumulate(np.arange(300) * (rng.random(300) < 0.1))
    last = {"sticky": x[held, 4:], "fixed": 0.5, "indicators": x[held, 4:] > 0.02}
    x[:, 4:] = last.get(ending, x[:, 4:])
    np.savetxt(tmp_path / "chain_1.txt", x)
    assert len(load(tmp_path).posterior) == 6


def test_a_tempered_run_never_passes(saved):
    x = ar1(1, 4000, phi=0)[0]
    table = {"weight": 1, "minuslogpost": (1 + x**2 / 2) / 16, "x": x}
    text = pd.DataFrame(table | {"minuslogprior": 1, "chi2": x**2}).to_csv(sep=" ", index=False)
    report = chainstop.check(saved("run.1.txt", text), criteria="maxRhat")
    assert report.status == "undetermined"
    assert "temperature of 16" in report.message
