"""Parquet and Feather, through pandas."""

from importlib import import_module
from pathlib import Path
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.memory import from_frame

_WHAT = "Unpacked, the table takes"


def _pyarrow(module: str) -> Any:
    try:
        return import_module(f"pyarrow.{module}")
    except ImportError as error:
        raise InputError(
            "Reading Parquet or Feather needs pyarrow: pip install 'chainstop[parquet]'."
        ) from error


def parquet(path: Path, files: int) -> Draws:
    # Given a path, pyarrow would take a folder such as chain=1 for a column.
    with path.open("rb") as file:
        table = _pyarrow("parquet").ParquetFile(file)
        groups = map(table.metadata.row_group, range(table.metadata.num_row_groups))
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.check_memory(size, _WHAT)
        return from_frame(table.read(use_pandas_metadata=True).to_pandas(), alone=files == 1)


def feather(path: Path, files: int) -> Draws:
    read_table, dataset = _pyarrow("feather").read_table, _pyarrow("dataset")
    limits.check_memory(path.stat().st_size, _WHAT)
    with path.open("rb") as file:
        if file.read(4) != b"FEA1":  # the first version is never compressed
            table = dataset.IpcFileFormat().make_fragment(file)
            width = sum(getattr(field.type, "list_size", 1) for field in table.physical_schema)
            limits.check_memory(8 * width * table.count_rows(), _WHAT)
        file.seek(0)
        table = read_table(file)
    limits.check_memory(table.nbytes, _WHAT)
    frame, table = table.to_pandas(), None  # Arrow's copy is freed
    return from_frame(frame, alone=files == 1)
