"""Tables as people really save them."""

import bz2
import gzip
import lzma
import subprocess

import emcee
import numpy as np
import pandas as pd
import pytest
from chains import ar1

import chainstop
from chainstop.readers import limits
from chainstop.readers.rows import interleaved
from chainstop.readers.text import grid

X = ar1(2, 30, (3,))
NAMES = ["mu", "é[1]", "é[2]"]
EXPECTED = {name: X[..., i] for i, name in enumerate(NAMES)}
FRAME = pd.DataFrame(
    {"chain": np.repeat([1, 2], 30), "draw": np.tile(range(30), 2)}
    | {name: x.ravel() for name, x in EXPECTED.items()}
)
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
LONG = FRAME.melt(["chain", "draw"])

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "semicolons": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "tabs": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "aligned": FRAME.to_string(index=False, float_format=lambda x: repr(float(x))),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "quoted commas": FRAME.to_csv(index=False, decimal=","),
    "spaces": CLEAN.replace(",", ", "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "title": "Run 2, final\n\n" + CLEAN,
    "title with commas": "MCMC run, model A, NUTS, two chains, final\n" + CLEAN,
    "padded title": "Run 2;;;;\n;;;;\n" + GERMAN,
    "comments": "# seed = 1\n" + CLEAN + "# done\n",
    "commented header": "# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("\n2,0,", "\n\n,,,,\n2,0,") + ",,,,\n\n",
    "capitals": CLEAN.replace("chain,draw", "Chain,Iteration"),
    "posterior": FRAME.rename(columns={"chain": ".chain", "draw": ".iteration"})
    .assign(**{".draw": range(60), "lp__": 1.5, "treedepth__": 3})
    .to_csv(index=False),
    "index": FRAME.to_csv(),
    "index twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "unnamed counter": FRAME.assign(n=range(0, 600, 10)).to_csv(index=False),
    "text column": FRAME.assign(model="m1").to_csv(index=False),
    "named chains": CLEAN.replace("\n1,", "\nchain:1,").replace("\n2,", "\nchain:2,"),
    "shuffled": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "no draw column": FRAME.sort_values(["draw", "chain"]).drop(columns="draw").to_csv(index=False),
    "draws restart": FRAME.drop(columns="chain").to_csv(index=False),
    "index restarts": FRAME.set_index("draw").rename_axis(None)[NAMES].to_csv(),
    "warm-up": pd.concat([FRAME.assign(mu=9, tune=True), FRAME.assign(tune=False)]).to_csv(),
    "unfinished line": CLEAN + "2,30,0.5",
    "preallocated": CLEAN + "0,0,0,0,0\n" * 5,
    "melted": LONG.to_csv(),
    "melted, with decimal commas": LONG.to_csv(sep=";", decimal=","),
    "melted, without draws": LONG.drop(columns="draw").to_csv(index=False),
    "melted, without chains": LONG.drop(columns="chain").to_csv(index=False),
    "melted, by draw": LONG.sort_values(["draw", "chain"], kind="stable").to_csv(index=False),
    "melted, unfinished": LONG.to_csv(index=False) + "2,30,mu,0.5\n",
    "ggmcmc": LONG.set_axis(["Chain", "Iteration", "Parameter", "value"], axis=1).to_csv(quoting=2),
    "melted, twice": pd.concat([LONG, LONG]).to_csv(index=False),
    "opening rows twice": pd.concat([FRAME[:4], FRAME]).to_csv(index=False),
    "mostly text": LONG.assign(model="m", data="d", user="u").to_csv(index=False),
    "counter in each chain": FRAME.assign(n=[1, *range(100, 3000, 100)] * 2).to_csv(),
    "clock": FRAME.assign(time=np.tile(np.sqrt(np.arange(30)), 2)).to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(GERMAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.dat"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=["whole", "in blocks"])
def _either_size(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(grid, "_BLOCK", 200)


@pytest.mark.usefixtures("_either_size")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(saved, load, scalars, form):
    draws = load(saved(FORMS[form]))
    np.testing.assert_equal(scalars(draws), EXPECTED)
    assert list(draws.posterior) == ["mu", "é"]


def test_zip(tmp_path, load, scalars):
    FRAME.to_csv(tmp_path / "a.csv.zip")
    np.testing.assert_equal(scalars(load(tmp_path / "a.csv.zip")), EXPECTED)


def test_as_r_writes_them(tmp_path, load, scalars, program):
    script = """
        x <- data.frame(chain = rep(1:2, each = 20), a = sin(1:40), b = cos(1:40))
        write.table(x, "1"); write.csv(x, "2"); write.csv2(x, "3"); write.table(x, "4", sep = ",")
    """
    subprocess.run([program("Rscript"), "-e", script], cwd=tmp_path, check=True)
    for name in "1234":
        found = scalars(load(tmp_path / name))
        assert list(found) == ["a", "b"]
        np.testing.assert_allclose(found["a"], np.sin(np.arange(1, 41)).reshape(2, 20))


def test_without_names(tmp_path, load):
    np.savetxt(tmp_path / "a", X[0])
    np.testing.assert_array_equal(load(tmp_path / "a").posterior["var_2"], X[:1, :, 2])
    for index in (True, False):
        pd.DataFrame(X[0]).to_csv(tmp_path / "a", index=index)
        draws = load(tmp_path / "a")
        np.testing.assert_equal(dict(draws.posterior), {str(i): X[:1, :, i] for i in range(3)})


@pytest.mark.parametrize("decimal", ".,")
def test_one_column(saved, load, decimal):
    draws = load(saved(FRAME[["mu"]].to_csv(index=False, sep=";", decimal=decimal)))
    np.testing.assert_array_equal(draws.posterior["mu"], X[..., 0].reshape(1, 60))
    assert "no chain column" in draws.notes[0]


def test_parameters_with_the_names_of_bookkeeping_are_judged(saved, load):
    names = ["step", "index", "mean", "sd", "logP", "energy", "Neff", "sample"]
    frame = pd.DataFrame(ar1(1, 80, (8,))[0], columns=names)
    frame["sample"] = np.random.default_rng(0).poisson(20, 80)
    assert list(load(saved(frame.to_csv(index=False))).posterior) == names


def test_labels_follow_the_source(saved, load, scalars):
    names = [
        "m[1,1]",
        "m[2,1]",
        "m[1,2]",
        "m[2,2]",
        "L[1,1]",
        "L[2,1]",
        "L[2,2]",
        "t[Choate]",
        "a.1",
    ]
    frame = pd.DataFrame(ar1(1, 20, (9,))[0], columns=names)
    draws = load(saved(frame.to_csv(index=False)))
    assert list(draws.posterior) == ["m", "L", "t", "a.1"]
    np.testing.assert_equal(scalars(draws), {n.replace(",", ", "): [frame[n]] for n in names})


@pytest.mark.parametrize("cell", ["", "NA", "nan", "#N/A", "#DIV/0!"])
def test_a_missing_value_is_not_passed_over(saved, cell):
    lines = FRAME[[*NAMES, "chain"]].to_csv(index=False).splitlines()
    lines[-1] = cell + lines[-1][lines[-1].index(",") :]
    report = chainstop.check(saved("\n".join(lines) + "\n"))
    assert (report.status, report.draws) == ("undetermined", 30)


@pytest.mark.parametrize(("gap", "at"), [("nan", 0), ("nan", 1), ("nan", 2), ("", 1)])
def test_a_headerless_column_of_nan_keeps_its_place(saved, load, gap, at):
    x = X[0].copy()
    x[:, at] = np.nan
    draws = load(saved(pd.DataFrame(x).to_csv(header=False, index=False, na_rep=gap)))
    np.testing.assert_equal(dict(draws.posterior), {f"var_{i}": x[None, :, i] for i in range(3)})


def test_unequal_chains(saved, load):
    draws = load(saved(FRAME[:50].to_csv(index=False)))
    np.testing.assert_array_equal(draws.posterior["mu"], X[:, :20, 0])
    assert "from 20 to 30" in draws.notes[0]
    assert draws.coords["chain"].tolist() == [1, 2]


def test_walkers_and_ensembles(saved, load):
    both = pd.concat([FRAME.assign(ensemble=0), FRAME.assign(ensemble=1, mu=-FRAME.mu)])
    draws = load(saved(both.rename(columns={"chain": "walker", "draw": "step"}).to_csv()))
    assert (draws.ensemble.tolist(), draws.auto_burn) == ([0, 0, 1, 1], True)
    np.testing.assert_array_equal(draws.posterior["mu"], np.vstack([X[..., 0], -X[..., 0]]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("\n2,0,", "\n2,0,about "), "Line 32 has 'about .* in column 'mu'"),
        (CLEAN.replace("\n2,0,", "\n2,"), "Line 32 should have 5 columns but has 4"),
        (CLEAN.replace("\n2,0,", "\n,0,"), "nothing in the column 'chain'"),
        (CLEAN.replace("\n2,0,", "\n2,1,"), "'draw' has 1 more than once"),
        (CLEAN.replace(".", ","), "decimal commas"),
        (GERMAN + "2;30;1.234,5;1;1\n", "decimal mark is ambiguous"),
        ("~1.5,2.5,3.5\n" + "0.5,1.5,2.5\n" * 5, "Line 1 has '~1.5' in column 1"),
        ("about 1.5,2.5\n" + "0.5,1.5\n" * 5, "Line 1 has 'about 1.5' in column 1"),
        (CLEAN + CLEAN, "Line 62 has 'chain'"),
        (CLEAN.replace("é[2]", "mu"), "2 columns named 'mu'"),
        (f"{HEADER}\n-,-,m,s,s\n{BODY}", "two header rows"),
        (FRAME.assign(mu="12%").to_csv(), "'12%' in column 'mu'"),
        (HEADER + "\n", "header but no rows"),
        (FRAME[["chain", "draw"]].to_csv(), "no parameter columns"),
        (LONG.drop(70).to_csv(), r"no row for variable é\[1\] at chain 1, draw 10"),
        (pd.concat([LONG, LONG.assign(value=1.5)]).to_csv(), "'draw' has 0 more than once"),
        *[
            (long.assign(value=["failed", *long.value[1:]]).to_csv(**how), "Line 2 has 'failed'")
            for long in (LONG, LONG[["variable", "value"]])
            for how in ({"index": False}, {"index": False, "sep": " "})
        ],
        (f"{HEADER}\n1,0,x,x,x\n{BODY}", "Line 2 has 'x' in column 'mu'"),
        (FRAME.describe().to_csv(), "is a summary"),
        (",mean,sd,ess_bulk,r_hat\nmu,0.1,1.2,900,1.0\n", "is a summary"),
        (gzip.compress(CLEAN.encode())[:-40], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
@pytest.mark.usefixtures("_either_size")
def test_what_cannot_be_read_names_its_cause(saved, refused, content, cause):
    refused(cause, saved(content))


def test_compression_cannot_hide_size(saved, refused, monkeypatch):
    monkeypatch.setenv(limits.LIMIT_VARIABLE, "0.001")
    refused("Unpacked.*over the size limit", saved(gzip.compress(b"a,b\n" + b"1,2\n" * 10**5)))


@pytest.mark.parametrize(("thin", "spread"), [(1, 1), (10, 1), (1, 1e-4)])
def test_emcees_flat_chain_is_put_back_into_walkers(saved, load, thin, spread):
    sampler = emcee.EnsembleSampler(12, 3, lambda x: -0.5 * (x**2).sum(1), vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(5 + spread * ar1(12, 1, (3,))[:, 0], 60 * thin)
    flat = pd.DataFrame(sampler.get_chain(flat=True, thin=thin), columns=list("abc"))
    draws = load(saved(flat.assign(lnprobability=-1.5).to_csv()))
    np.testing.assert_array_equal(draws.posterior["b"], sampler.get_chain(thin=thin)[..., 1].T)
    assert "12 interleaved walkers" in draws.notes[0]


@pytest.mark.parametrize("chains", [2, 4, 50])
def test_interleaved_chains_that_sit_apart(chains):
    x = ar1(chains, 400, phi=0) + 20 * np.random.default_rng(1).permutation(chains)[:, None]
    assert interleaved([x.T.ravel()]) == chains


@pytest.mark.parametrize("phi", [-0.6, -0.3, 0, 0.5, 0.99])
@pytest.mark.parametrize("draws", [60, 300, 5000])
def test_one_chain_is_not_taken_for_several(phi, draws):
    for seed in range(5):
        assert interleaved(list(ar1(16, draws, phi=phi, seed=seed))) == 1


LOG = pd.DataFrame({"state": range(0, 20_000, 100), "a": ar1(1, 200)[0]})


@pytest.mark.parametrize("counter", ["state", "Iteration"])
@pytest.mark.parametrize(
    ("written", "restart", "same"),
    [(1, 0, False), (3, 0, True), (12, 0, False), (150, 0, True), (200, 0, True), (120, 50, False)],
)
def test_the_rows_that_a_restart_wrote_again_count_once(
    saved, load, counter, written, restart, same
):
    first = LOG[:written].copy()
    first.loc[restart:, "a"] += 0 if same else 1
    log = pd.concat([first, LOG[restart:]]).rename(columns={"state": counter})
    draws = load(saved(log.to_csv(index=False, sep="\t")))
    np.testing.assert_equal(dict(draws.posterior), {"a": [LOG.a]})
    assert f"of {written - restart} row" in draws.notes[0]


@pytest.mark.parametrize("lengths", [(200, 200), (100, 200), (200, 10)])
def test_chains_from_one_start_are_not_a_restart(saved, load, lengths):
    other = LOG.assign(a=[LOG.a[0], *-LOG.a[1:]])
    draws = load(saved(pd.concat([LOG[: lengths[0]], other[: lengths[1]]]).to_csv(index=False)))
    assert (draws.chains, draws.length) == (2, min(lengths))
