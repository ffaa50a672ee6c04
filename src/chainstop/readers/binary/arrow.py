"""Parquet and Feather, through pandas."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.joining import each_file
from chainstop.readers.memory import from_frame
from chainstop.readers.reader import Reader

_WHAT = "Unpacked, the table takes"


def _pyarrow(module: str) -> Any:
    try:
        return import_module(f"pyarrow.{module}")
    except ImportError as error:
        raise InputError(
            "Reading Parquet or Feather needs pyarrow: pip install 'chainstop[parquet]'."
        ) from error


def _parquet(path: Path) -> Any:
    # Given a path, pyarrow would take a folder such as chain=1 for a column.
    with path.open("rb") as file:
        table = _pyarrow("parquet").ParquetFile(file)
        groups = map(table.metadata.row_group, range(table.metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.check_memory(size, _WHAT)
        return table.read(use_pandas_metadata=True).to_pandas()


def _feather(path: Path) -> Any:
    feather, dataset = _pyarrow("feather"), _pyarrow("dataset")
    limits.check_memory(path.stat().st_size, _WHAT)
    with path.open("rb") as file:
        if file.read(4) != b"FEA1":  # the first version is never compressed
            table = dataset.IpcFileFormat().make_fragment(file)
            width = sum(getattr(field.type, "list_size", 1) for field in table.physical_schema)
            limits.check_memory(8 * width * table.count_rows(), _WHAT)
        file.seek(0)
        table = feather.read_table(file)
    limits.check_memory(table.nbytes, _WHAT)
    return table.to_pandas()


def _reader(name: str, marks: tuple[bytes, ...], frame: Callable[[Path], Any]) -> Reader:
    read = each_file(lambda path, files: from_frame(frame(path), alone=files == 1))
    return Reader(name, lambda _, head: head.startswith(marks), read, strict=True)


PARQUET = _reader("Parquet", (b"PAR1\x15",), _parquet)
FEATHER = _reader("Feather", (b"ARROW1\0\0", b"FEA1\0\0\0\0"), _feather)
