import pytest
from pymc_cases import compound_case, exact_case, nuts_case

from chainstop.checkpoint.writer import Checkpoint


@pytest.fixture(scope="session")
def nuts():
    return nuts_case()


@pytest.fixture(scope="session")
def compound():
    return compound_case()


@pytest.fixture(scope="session")
def exact():
    return exact_case()


@pytest.fixture(params=[1, 2], ids=["one_core", "two_cores"])
def cores(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.ckpt"


@pytest.fixture
def often(monkeypatch):
    """A write is due after every block, however fast the machine."""
    monkeypatch.setattr(Checkpoint, "due", True)
