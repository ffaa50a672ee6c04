"""CmdStan, CODA and Cobaya."""

import gzip

import numpy as np
import pytest
from chains import ar1

import chainstop
from chainstop import readers
from chainstop.readers import NoDrawsYet
from chainstop.readers.text import grid

X = ar1(3, 30)


def stan(chain=0, *, warmup=0, thin=1, data="a.json", method="sample"):
    head = (
        f"# stan_version_major = 2\n# model = m\n# method = {method} (Default)\n"
        f"#     num_samples = {30 * thin}\n#     num_warmup = {warmup * thin - thin // 2}\n"
        f"#     save_warmup = {'true' if warmup else 'false'}\n#     thin = {thin}\n"
        f"#       max_depth = 5\n# id = {chain + 1}\n# data\n#   file = {data}\n"
        "lp__,treedepth__,divergent__,mu,z.real,z.imag\n"
    )
    rows = [f"-1.5,{i % 6},{int(i == 4)},{x},{2 * x},{3 * x}\n" for i, x in enumerate(X[chain])]
    adaptation = "# Adaptation terminated\n# Step size = 0.8\n"
    return head + "-9,1,1,99,99,99\n" * warmup + adaptation + "".join(rows)


def test_stan_statistics_and_labels(saved, load, scalars):
    draws = load(saved("a", stan()), saved("b", stan(1)))
    np.testing.assert_equal(
        scalars(draws), {"mu": X[:2], "z[real]": 2 * X[:2], "z[imag]": 3 * X[:2]}
    )
    assert draws.sample_stats["diverging"].sum() == 2
    assert draws.sample_stats["reached_max_treedepth"].sum() == 10
    assert (draws.notes, draws.auto_burn) == ((), False)


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("thin", [1, 3])
def test_stan_warmup(saved, load, marked, thin):
    text = stan(warmup=7, thin=thin)
    text = text if marked else text.replace("# Adaptation terminated\n", "")
    np.testing.assert_array_equal(load(saved("a", text)).posterior["mu"], X[:1])


def test_stan_caught_at_any_byte_gives_whole_draws_or_none_yet(saved, load):
    text = stan(warmup=3)
    first = text.index("\n", text.index("-1.5")) + 1
    for size in (*range(0, 240, 7), *range(240, first + 70), len(text) - 2):
        path = saved("a", text[:size])
        if size < first:
            with pytest.raises(NoDrawsYet):
                load(path)
        else:
            draws = load(path)
            whole = text[first - 1 : size].count("\n")
            np.testing.assert_array_equal(draws.posterior["z"][..., 1], 3 * X[:1, :whole])
            assert f"{whole} of 30 draws" in draws.notes[-1]


def test_stan_compressed_or_through_a_spreadsheet(tmp_path, load):
    (tmp_path / "a").write_bytes(gzip.compress(stan().encode()))
    (tmp_path / "b").write_text(stan(1).replace(",", ";").replace("0.", "0,").replace("1.", "1,"))
    assert load(tmp_path / "a").length == 30
    text = stan(1).replace(",", ";").replace(".", ",").replace("z,", "z.")
    (tmp_path / "b").write_text(text.replace("\n-1,5;0", "\n#N/A;0"), "utf-16", newline="\r\n")
    np.testing.assert_array_equal(load(tmp_path).posterior["mu"], X[:2])


def test_stan_faults(saved, refused):
    first = saved("a", stan())
    refused("generate_quantities method", saved("b", stan(method="generate_quantities")))
    refused("belongs to a second chain", saved("b", stan() + stan(1)))
    refused("thin = 2", first, saved("b", stan(1, thin=2)))
    refused("it has nu; it lacks mu", first, saved("b", stan(1).replace(",mu,", ",nu,")))
    refused("same draws as", first, saved("b", stan()))
    refused("Line 19 should have", saved("b", stan().replace("-1.5,4,1,", "")))


@pytest.mark.parametrize(
    ("method", "header"),
    [
        ("variational", "lp__,log_p__,log_g__,mu"),
        ("pathfinder", "lp_approx__,lp__,path__,mu"),
        ("laplace", "log_p__,log_q__,mu"),
        ("optimize", "lp__,mu"),
    ],
)
def test_stans_approximations_never_pass(saved, method, header):
    values = ar1(1, 1 if method == "optimize" else 2000, phi=0)[0]
    table = header + "\n" + "".join("0," * header.count(",") + f"{x}\n" for x in values)
    texts = [f"# stan_version_major = 2\n# method = {method}\n{table}", table]
    for text in texts[: 1 if method == "optimize" else 2]:
        report = chainstop.check(saved("a", text), criteria="maxRhat")
        assert not report.converged
        assert any("not a Markov chain" in warning for warning in report.warnings)


def test_stans_fixed_param_is_judged_with_a_warning(saved, load):
    table = "lp__,accept_stat__,y\n" + "".join(f"0,0,{x}\n" for x in X[0])
    for head in ("# stan_version_major = 2\n#     algorithm = fixed_param\n", ""):
        draws = load(saved("a", head + table))
        assert "not a Markov chain" in draws.notes[0]
        assert draws.doubt is None


def test_stans_diagnostic_files_are_not_chains(saved, load, refused):
    for chain in (0, 1):
        saved(f"m-20240101120000_{chain + 1}.csv", stan(chain))
        text = stan(chain).replace("z.real,z.imag", "p_mu,g_mu")
        path = saved(f"m-20240101120000-diagnostic_{chain + 1}.csv", text)
    saved("m-20240101120000-profile_1.csv", "name,thread_id,total_time,calls\nlik,1,0.1,20\n")
    saved("d.csv", "# stan_version_major = 2\n#   diagnostic_file = C:\\out\\d.csv\n")
    np.testing.assert_array_equal(load(path.parent).posterior["mu"], X[:2])
    refused("diagnostic file", path)


def test_large_stan_files(saved, load, refused, monkeypatch):
    monkeypatch.setattr("chainstop.readers.text.lines.HEAD_BYTES", 200)
    monkeypatch.setattr(grid, "_BLOCK", 1000)
    monkeypatch.setattr(grid, "_LARGE", 0)
    x = ar1(1, 900, (3, 2)).round(5)
    x[0, 400, 0, 0], x[0, 500, 1, 0] = np.nan, -np.inf
    rows = [f"-1,{','.join(map(str, row.T.ravel()))}\n" for row in x[0]]
    head = "# stan_version_major = 2\nlp__,m.1.1,m.2.1,m.3.1,m.1.2,m.2.2,m.3.2\n"
    rows[300:300] = ["# Adaptation terminated\n", "# 1, 1\n"]
    draws = load(saved("a", head + "".join(rows) + "# \n#  Elapsed Time: 1\n"))
    np.testing.assert_array_equal(draws.posterior["m"], x[:, 300:])
    assert draws.roles.modelled
    short, long = "1," * 5 + "1\n", "1," * 7 + "1\n"
    for bad in (short, long, short + long, "1,1,1\n" * 2, "1," * 6 + "1|2\n"):
        refused("Line 703 ", saved("a", head + "".join([*rows[:700], bad, *rows[700:]])))
    for odd, value in (("", np.nan), ('"2.5"', 2.5), (grid._END_OF_ROW, grid._END_OF_ROW)):
        path = saved("a", head + "".join([*rows[:702], "1," * 6 + f"{odd}\n", *rows[702:]]))
        expected = np.insert(x[0, 300:, 2, 1], 400, value)
        np.testing.assert_array_equal(load(path).posterior["m"][0, :, 2, 1], expected)


def test_stan_runs(saved):
    names = ["m-20240101120000_1.csv", "m-20240101120000_2.csv", "m-20240102120000_1.csv"]
    names += [f"m-202401011200-{chain}-0a1b2c.csv" for chain in (1, 2)]
    paths = [saved(name, stan(chain)) for name, chain in zip(names, (0, 1, 0, 0, 1), strict=True)]
    waiting = saved("m-20240102120000_2.csv", "")
    fits = [saved(f"fit{i}.csv", stan(data=f"{i}.json")) for i in (1, 2)]
    found = readers.runs([*paths, waiting, *fits], readers.chainstop_readers())
    assert found == [paths[:2], [paths[2], waiting], paths[3:], fits[:1], fits[1:]]


def coda(chain):
    return "".join(f"{1001 + 2 * i}  {k * x}\n" for k in (1, 2, 3) for i, x in enumerate(X[chain]))


INDEX = "b[1,1] 1 30\nb[1,2] 31 60\ndeviance 61 90\n"


@pytest.mark.parametrize(
    "names",
    [
        ("CODAindex.txt", "CODAchain1.txt", "CODAchain2.txt"),
        ("line.ind", "line1.out", "line2.out"),
        ("codaIndex.txt", "coda1.txt", "coda2.txt"),
        ("names", "first", "second"),
    ],
)
def test_any_coda_file_finds_the_others(saved, load, scalars, names):
    paths = list(map(saved, names, (INDEX, coda(0), coda(1))))
    for given in (*([path] for path in paths), paths, paths[1:], [paths[0].parent]):
        np.testing.assert_equal(scalars(load(*given)), {"b[1, 1]": X[:2], "b[1, 2]": 2 * X[:2]})
    assert load(*paths[:2]).chains == 1


def test_two_coda_runs_in_a_folder(saved, load, refused):
    a = [saved("a_index.txt", INDEX), saved("a_chain1.txt", coda(0))]
    b = [
        saved("b_index.txt", INDEX),
        saved("b_chain1.txt", coda(1)),
        saved("b_chain2.txt", coda(2)),
    ]
    np.testing.assert_array_equal(load(b[1]).posterior["b"][..., 0, 0], X[1:])
    assert readers.runs([*a, *b], readers.chainstop_readers()) == [a, b]
    refused("second CODA index", a[0].parent, blames=b[0])


def test_coda_monitors_that_started_late(saved, load):
    rows = coda(0).splitlines(keepends=True)
    saved("CODAchain1.txt", "".join(rows[:30] + rows[40:60]))
    draws = load(saved("CODAindex.txt", "a 1 30\nb 31 50\n"))
    np.testing.assert_equal(dict(draws.posterior), {"a": X[:1, 10:], "b": 2 * X[:1, 10:]})


def test_coda_faults(saved, refused):
    chain = saved("CODAchain1.txt", coda(0))
    refused("no index file", chain)
    index = saved("CODAindex.txt", INDEX)
    refused("its index lists 90", index, blames=saved("CODAchain2.txt", coda(1)[:900]))
    refused("empty", index, blames=saved("CODAchain2.txt", ""))
    chain.unlink(), chain.with_name("CODAchain2.txt").unlink()
    refused("no chain files", index)


def cobaya(weights, chain=0):
    header = "#  weight  minuslogpost  H0  minuslogprior  minuslogprior__0  chi2  chi2__bao\n"
    rows = zip(weights, X[chain], strict=False)
    return header + "".join(f"{w:>9} 2.5 {x:25} 1 1 3.25 3.25\n" for w, x in rows)


def test_cobaya_weights_are_repeats(saved, load):
    draws = load(saved("a.1.txt", cobaya([2, 0, 3, 1])[:-2]))
    np.testing.assert_equal(dict(draws.posterior), {"H0": X[:1, [0, 0, 2, 2, 2]]})
    assert draws.sample_stats["lp"].tolist() == [[-2.5] * 5]
    assert draws.auto_burn
    assert "unfinished last line" in draws.notes[0]


def test_cobaya_folder(saved, load, refused):
    chains = [saved(f"a.{i}.txt", cobaya([2] * 30, i)) for i in (1, 2)]
    saved("a.covmat", "# H0\n1.5\n"), saved("a.minimum.txt", cobaya([1]))
    saved("a.updated.yaml", "sampler:\n  mcmc:\n    burn_in: 0\n")
    assert load(chains[0].parent).posterior["H0"].shape == (2, 60)
    other = saved("b.1.txt", cobaya([2] * 30))
    assert readers.runs([*chains, other], readers.chainstop_readers()) == [chains, [other]]
    refused("several runs", other.parent)


def test_cobaya_faults(saved, refused):
    refused("Line 3 has the weight 0.25", saved("a", cobaya([1, 0.25])))
    refused("weight -1", saved("a", cobaya([1, -1])))
    refused("over the size limit", saved("a", cobaya([1, 10**15])))
    refused("no draws yet", saved("a", cobaya([])), kind=NoDrawsYet)
