import zipfile

import numpy as np
import pytest
from chains import ar1

from chainstop.readers import NoDrawsYet


@pytest.fixture
def saved(tmp_path):
    def save(array=None, name="a", **arrays):
        with (tmp_path / name).open("wb") as file:
            np.savez_compressed(file, **arrays) if arrays else np.save(file, array)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "x", [ar1(4, 90), ar1(32, 90, (3, 2)), ar1(1, 90, (2,)).astype(">f4"), ar1(32, 90, phi=0)]
)
def test_chain_then_draw(saved, load, either_way, x):
    draws = load(saved(x))
    np.testing.assert_array_equal(draws.posterior["x"], x)
    assert draws.notes == ()


def test_one_axis_is_one_chain(saved, load, either_way):
    assert load(saved(ar1(1, 90)[0])).posterior["x"].shape == (1, 90)


@pytest.mark.parametrize(("walkers", "steps"), [(32, 500), (8, 500), (200, 100)])
def test_emcees_order_is_recognised_and_said(saved, load, either_way, walkers, steps):
    x = ar1(walkers, steps, (3,), phi=0.9)
    draws = load(saved(x.transpose(1, 0, 2)))
    np.testing.assert_array_equal(draws.posterior["x"], x)
    assert (len(draws.ensemble), draws.auto_burn) == (walkers, True)
    assert "(step, walker, ...)" in draws.notes[0]


def test_many_short_chains_are_kept_as_they_are(saved, load):
    draws = load(saved(ar1(300, 100, (2,), phi=0.9)))
    assert (draws.chains, draws.length) == (300, 100)
    assert "300 chains of 100 draws" in draws.notes[0]


@pytest.mark.parametrize("x", [ar1(4, 500, phi=0.9).T, ar1(500, 32, (2,), phi=0), ar1(4, 3, (99,))])
def test_an_order_that_cannot_be_told(saved, refused, x):
    refused("axes is ambiguous", saved(x))


def test_files_of_draws_by_parameter_are_chains(saved, load):
    x = ar1(2, 90, (3,))
    np.testing.assert_array_equal(load(saved(x[0], "a"), saved(x[1], "b")).posterior["x"], x)


def test_npz(saved, load):
    mu, theta = ar1(4, 90), ar1(4, 90, (2,))
    draws = load(saved(mu=mu, theta=theta, log_prob=-mu, seed=3, names=["a", "b"]))
    np.testing.assert_equal(dict(draws.posterior), {"mu": mu, "theta": theta})
    np.testing.assert_equal(dict(draws.sample_stats), {"lp": -mu})
    assert draws.notes == ("Not judged, as they are not draws: seed and names.",)
    assert load(saved(mu=mu[0], theta=theta[0])).posterior["theta"].shape == (1, 90, 2)


def test_a_record_array(saved, load):
    records = np.rec.fromarrays([ar1(2, 90), ar1(2, 90, seed=1)], names="a,b")
    np.testing.assert_array_equal(load(saved(records)).posterior["b"], records["b"])


def test_faults(saved, refused):
    objects = np.array([{"a": 1}])
    refused("pickle, which is never loaded", saved(objects))
    refused("'meta' holds Python objects", saved(x=ar1(), meta=objects))
    refused("no array of real numbers", saved(np.array(["a"])))
    refused("no draws yet", saved(np.empty((4, 0))), kind=NoDrawsYet)
    refused(r"'b' has \(chain, draw\) = \(4, 80\)", saved(a=ar1(4, 90), b=ar1(4, 80)))
    for path in (saved(ar1(), "one"), saved(name="many", x=ar1())):
        path.write_bytes(path.read_bytes()[:-100])
        refused("truncated", path)


def test_declared_sizes(tmp_path, refused):
    header = {"descr": "<f8", "fortran_order": False, "shape": (4, 10**6, 10**6)}
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "x.npy")
    refused("over the size limit", tmp_path / "a.npy")
    refused("over the size limit", tmp_path / "a.npz")
