"""A DataFrame, read as a table in a file is."""

from __future__ import annotations

from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.readers.columns import check_distinct
from chainstop.readers.rows import from_rows


def from_frame(frame: Any, *, alone: bool = True) -> Draws:
    """The run in a DataFrame. `alone` says that no other table holds more chains."""
    if any(frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    check_distinct(names)
    columns = [
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "biuf"
        else column.astype(str).to_numpy(object)
        for _, column in frame.items()
    ]
    return from_rows(dict(zip(names, columns, strict=True)), alone=alone)
