import os
from pathlib import Path

import pytest

from chainstop import readers
from chainstop.draws import Scalars, Selection
from chainstop.errors import InputError
from chainstop.readers import limits


@pytest.fixture
def load():
    return lambda *paths: readers.load([Path(p) for p in paths], readers.chainstop_readers())


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.fixture
def scalars():
    """Each scalar's (chain, draw) values by the label that a report would give it."""

    def by_label(draws):
        found = Scalars(draws, Selection())
        return dict(zip(found.labels, found.read(draws, 0, draws.length), strict=True))

    return by_label


@pytest.fixture
def refused(load):
    """Assert that loading fails on one line that starts with the file at fault."""

    def attempt(cause, *paths, blames=None, kind=InputError):
        with pytest.raises(kind, match=cause) as caught:
            load(*paths)
        message = str(caught.value)
        assert message.startswith(f"{blames or paths[-1]}: ")
        assert "\n" not in message
        return caught.value

    return attempt


@pytest.fixture(params=["in memory", "on disk"])
def either_way(request, monkeypatch):
    """Run a test on arrays that are loaded, and again as if they were too large for that."""
    if request.param == "on disk":
        monkeypatch.setattr(limits, "EAGER_BYTES", 0)
        monkeypatch.setattr(limits, "SLAB_BYTES", 4096)
    return request.param


@pytest.fixture
def aged():
    """Make a file look as if its writer had long gone."""

    def age(path):
        os.utime(path, (1e9, 1e9))
        return path

    return age
