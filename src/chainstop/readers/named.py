"""Draws held in plain dicts and lists, whether in memory or as JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from chainstop.draws import Draws
from chainstop.draws.convert import as_arrays
from chainstop.draws.names import split_statistics
from chainstop.errors import InputError
from chainstop.readers.columns import from_columns
from chainstop.readers.joining import joined


def from_chains(chains: Sequence[Mapping[str, Any]]) -> Draws:
    """The run in a list of chains, each a dict of draws by column, as posteriordb keeps them."""
    parts = {}
    for number, chain in enumerate(chains, start=1):
        columns = as_arrays({name: [values] for name, values in chain.items()})
        if len({array.shape[:2] for array in columns.values()}) > 1:
            raise InputError(f"The columns of chain {number} differ in length.")
        parts[f"chain {number}"] = from_columns(*split_statistics(columns))
    try:
        return joined(parts)
    except InputError as error:  # it names a chain, and whoever called may name the file
        raise type(error)(str(error)) from error
