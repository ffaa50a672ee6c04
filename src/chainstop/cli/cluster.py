"""``--scheduler``: the rule uses whichever dask scheduler is active."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from chainstop.errors import SettingError, require

_CONNECT_SECONDS = 10


@contextmanager
def connected(address: str) -> Iterator[None]:
    if not address.strip():  # given none, dask would start a cluster of its own
        raise SettingError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    distributed = require("distributed", "dask")
    try:
        # A default client that fails to connect would stay in dask's configuration.
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise SettingError(f"Cannot use the dask scheduler at {address}: {cause}.") from error
    with client, require("dask", "dask").config.set(scheduler=client.get):
        yield
