"""A DataFrame, read as a table in a file is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.scalars import element_label
from chainstop.errors import InputError
from chainstop.readers.columns import check_distinct
from chainstop.readers.keys import Cells
from chainstop.readers.reader import NoDrawsYet
from chainstop.readers.rows import from_rows
from chainstop.readers.text.cells import number

#: A column is text if most of its first distinct values, this many, are.
_EXAMINED = 200


def from_frame(frame: Any, *, alone: bool = True) -> Draws:
    """The run in a DataFrame. `alone` says that no other table holds more chains."""
    if not all(frame.shape):
        raise NoDrawsYet("There are no draws yet: the table is empty.")
    index, series = frame.index, [(str(name), column) for name, column in frame.items()]
    names = [name for name, _ in series]
    levels = [(str(name), at) for at, name in enumerate(index.names) if name is not None]
    if not levels and index.nlevels == 1 and index.dtype.kind in "iu" and not index.is_unique:
        levels = [("", 0)]  # as concatenating chains leaves it
    indices = [(n, index.get_level_values(at).to_series()) for n, at in levels if n not in names]
    pairs = [pair for name, column in (*indices, *series) for pair in _columns(name, column)]
    check_distinct([name for name, _ in pairs])
    return from_rows(dict(pairs), alone=alone)


def _columns(name: str, series: Any) -> Iterator[tuple[str, Cells]]:
    """`series` as floats or text, or as one column for each element if its cells are arrays."""
    if series.dtype.kind in "biuf":
        yield name, series.to_numpy(float, na_value=np.nan)
        return
    cells, present = series.to_numpy(object), series.notna().to_numpy()
    if isinstance(cells[present.argmax()], list | np.ndarray):
        try:
            values = np.array([_nested(cell) for cell in cells], float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The cells of the column {name!r} are not arrays of numbers of one shape."
            ) from error
        for at in np.ndindex(values.shape[1:]):
            yield element_label(name, at), values[(slice(None), *at)]
        return
    codes, levels = series.astype(str).where(present).factorize()
    texts = [*levels, ""]  # the code of a missing value is -1
    numbers = [number(text) for text in texts[:_EXAMINED]]
    if 2 * numbers.count(None) >= len(numbers) - 1 and None in numbers:
        yield name, np.array(texts, object)[codes]
        return
    numbers += [number(text) for text in texts[_EXAMINED:]]
    if None in numbers:
        raise InputError(f"The column {name!r} has {texts[numbers.index(None)]!r} among numbers.")
    yield name, np.array(numbers)[codes]


def _nested(cell: Any) -> Any:
    """Arrow's arrays of arrays as one array."""
    return [_nested(inner) for inner in cell] if getattr(cell, "dtype", "") == "O" else cell
