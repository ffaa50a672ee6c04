"""ArviZ's and posteriordb's JSON."""

import gzip
import json
import zipfile

import arviz as az
import numpy as np
import pytest
from chains import ar1

import chainstop
from chainstop.readers import limits

MU, THETA = ar1(4, 60), ar1(4, 60, (2, 3), seed=1)


def arviz_json(**changes):
    return {
        "coords": {"school": ["a", "b", "c"], "year": [2001, 2002]},
        "dims": {"theta": ["school", "year"]},
        "posterior": {"mu": MU.tolist(), "theta": THETA.tolist()},
        "posterior_attrs": {},
        "sample_stats": {"diverging": (MU > 1).tolist()},
    } | changes


def chains_json():
    return [
        {"mu": mu.tolist(), "b[1]": theta[:, 0, 0].tolist(), "b[2]": theta[:, 0, 1].tolist()}
        for mu, theta in zip(MU, THETA, strict=True)
    ]


@pytest.fixture(params=["plain", "indented UTF-16", "gzip", "zip"])
def saved(request, tmp_path):
    def save(content):
        path, text = tmp_path / "run", json.dumps(content)
        if request.param == "zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("run.json", text)
        elif request.param == "gzip":
            path.write_bytes(gzip.compress(text.encode()))
        elif request.param == "plain":
            path.write_text(text)
        else:
            path.write_text(json.dumps(content, indent=2), "utf-16", newline="\r\n")
        return path

    return save


def test_arviz_keeps_its_labels_and_statistics(saved, load, scalars):
    draws = load(saved(arviz_json()))
    np.testing.assert_array_equal(scalars(draws)["theta[2002, a]"], THETA[..., 1, 0])
    np.testing.assert_array_equal(draws.sample_stats["diverging"], MU > 1, strict=True)


def test_labels_may_fill_the_start_of_the_file(saved, load):
    assert load(saved(arviz_json(coords={"row": list(range(20_000))}))).length == 60


@pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1 writes no JSON")
def test_what_arviz_writes_is_judged_as_the_original(tmp_path, data_dir):
    idata = az.from_netcdf(data_dir / "netcdf/pymc4_2022_centered_eight.nc")
    for group in (idata.posterior, idata.sample_stats):
        del group.attrs["tuning_steps"]  # ArviZ cannot write a NumPy integer
    idata.to_json(tmp_path / "a.json", groups=["posterior", "sample_stats"])
    assert chainstop.check(tmp_path / "a.json") == chainstop.check(idata)


def test_posteriordb_columns_are_variables(saved, load, scalars):
    found = scalars(load(saved(chains_json())))
    assert list(found) == ["mu", "b[1]", "b[2]"]
    np.testing.assert_array_equal(found["b[2]"], THETA[..., 0, 1])


@pytest.mark.parametrize("missing", [None, "NA", "NaN", "Inf", float("nan")])
def test_a_missing_value_never_passes(tmp_path, missing):
    content = chains_json()
    content[2]["b[1]"][7] = missing
    (tmp_path / "a.json").write_text(json.dumps(content))
    report = chainstop.check(tmp_path / "a.json")
    assert report.status == "undetermined"
    assert "b[1]" in report.message


def test_faulty_files(tmp_path, refused):
    path, content = tmp_path / "a.json", chains_json()
    path.write_text(json.dumps(content)[:-50])
    refused("truncated or damaged", path)
    content[1]["mu"].pop()
    path.write_text(json.dumps(content))
    refused("columns of chain 2 differ in length", path)
    del content[1]["mu"]
    path.write_text(json.dumps(content))
    refused("chain 2.*it lacks mu", path)
    path.write_text(json.dumps({"prior": {"mu": ar1(4, 2000).tolist()}}))
    refused("no posterior group", path)


def test_the_limit_counts_what_parsing_would_take(saved, refused, monkeypatch):
    path = saved([{"mu": [0] * 200_000}])
    monkeypatch.setenv(limits.LIMIT_VARIABLE, "0.1")
    refused("the JSON takes at least .* size limit", path)


def test_published_files(data_dir, load):
    paths = sorted(data_dir.glob("reference_draws/*.json.zip"))
    assert [(draws.chains, draws.length) for draws in map(load, paths)] == [(10, 1000)] * 8
    draws = load(data_dir.parent / "cases/files/idata.json")
    assert (draws.chains, draws.length, list(draws.posterior)) == (4, 300, ["mu", "tau"])
