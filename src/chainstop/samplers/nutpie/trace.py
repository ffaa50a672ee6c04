"""Read nutpie's raw trace, one Arrow table a chain, converting only the rows that are wanted."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import standard_stats
from chainstop.samplers.nutpie.model import plain_labels

#: nutpie's dimension for the flat vector that it samples.
_POSITION = "unconstrained_parameter"

#: Statistics whose columns are empty unless an option fills them, by the start of their names.
_ON_REQUEST = {
    "divergence_": "store_divergences",
    "gradient": "store_gradient",
    "mass_matrix_": "store_mass_matrix",
    "transformation_mu": "store_transformed",
    "transformation_update": "store_mass_matrix",
    "transformed_": "store_transformed",
    "unconstrained_draw": "store_unconstrained",
}


@dataclass(frozen=True)
class Snapshot:
    """The trace at one moment.

    Attributes:
        rows: Each chain's draws so far, tuning included.
        tuning: How many of those are tuning draws.
        spare_started: Whether the chain that waits for a free thread has a draw.
        taken: The ``time.monotonic()`` of the copy, after `sampled_for` seconds of sampling.
        cost: Seconds that the copy took.
    """

    draws: Sequence[Any]
    stats: Sequence[Any]
    rows: Sequence[int]
    tuning: Sequence[int]
    spare_started: bool
    taken: float
    sampled_for: float
    cost: float

    @classmethod
    def of(
        cls, draws: Sequence[Any], stats: Sequence[Any], chains: int, taken: float, seconds: float
    ) -> Snapshot:
        import pyarrow as pa

        if len(draws) < chains:
            raise RuntimeError(f"only {len(draws)} of the {chains} chains are in the trace")
        tables = [_without_repeats(pa.record_batch(table)) for table in stats[:chains]]
        return cls(
            draws=[pa.record_batch(table) for table in draws[:chains]],
            stats=tables,
            rows=[table.num_rows for table in tables],
            tuning=[table["tuning"].true_count for table in tables],
            spare_started=any(table.num_rows for table in stats[chains:]),
            taken=taken,
            sampled_for=seconds,
            cost=time.monotonic() - taken,
        )

    @property
    def lengths(self) -> list[int]:
        """Each chain's draws after tuning."""
        return [rows - tuning for rows, tuning in zip(self.rows, self.tuning, strict=True)]

    @property
    def length(self) -> int:
        """Draws after tuning that every chain has."""
        return min(self.lengths)

    def cut(self, length: int, *, warmup: bool) -> Any:
        """nutpie's raw result for the chains' first `length` draws after tuning."""
        from arro3.core import RecordBatch

        tuning = min(self.tuning)
        start = 0 if warmup else tuning
        tables = [
            [
                RecordBatch.from_arrow(table.slice(start, tuning + length - start))
                for table in chains
            ]
            for chains in (self.draws, self.stats)
        ]
        return SimpleNamespace(
            is_zarr=lambda: False, is_arrow=lambda: True, get_arrow_trace=lambda: tables
        )


class Layout:
    """Which of a trace's columns are kept, and their labels.

    Attributes:
        template: The run's variables, without any draws.
    """

    def __init__(self, compiled: Any, snapshot: Snapshot, options: Mapping[str, Any]) -> None:
        variables, stats = snapshot.draws[0].schema, snapshot.stats[0].schema
        coords = {dim: plain_labels(labels) for dim, labels in (compiled.coords or {}).items()}
        hidden = _transformed(compiled, variables.names) if _POSITION in coords else []
        self._variables = [name for name in variables.names if name not in hidden]
        self._stats = [field.name for field in stats if _is_wanted(field, options)]
        dims = {field.name: tuple(_metadata(field, b"dims")) for field in (*stats, *variables)}
        # Arrow's copy of the names is joined with commas, which a name may hold too.
        for name, named in (compiled.dims or {}).items():
            dims[name] = tuple(dim or "" for dim in named)
        posterior, sample_stats = self._read(snapshot, snapshot.tuning, 0)
        free = _free(posterior, hidden, coords.get(_POSITION, ()))
        self.template = Draws(posterior, sample_stats, dims, coords, free=free)

    def draws(self, snapshot: Snapshot, start: int) -> Draws:
        """The draws that every chain has, from `start` draws after tuning."""
        starts = [tuning + start for tuning in snapshot.tuning]
        return self._labelled(snapshot, starts, snapshot.length - start)

    def warmup(self, snapshot: Snapshot) -> Draws:
        """The tuning draws that every chain has."""
        return self._labelled(snapshot, [0] * len(snapshot.rows), min(snapshot.tuning))

    def rows(self, snapshot: Snapshot, chain: int, span: slice) -> dict[str, dict[str, Any]]:
        """Some of one chain's rows, tuning included, as a checkpoint groups them."""
        # nutpie returns these, though most of their rows are empty.
        sparse = {"divergence_draw", "divergence_energy_error", "transformation_update_id"}
        stats = [n for n in snapshot.stats[0].schema.names if n in self._stats or n in sparse]
        sources = {
            "posterior": (snapshot.draws, self._variables),
            "sample_stats": (snapshot.stats, stats),
        }
        at = [span.start], span.stop - span.start
        return {
            group: {name: _column([tables[chain]], name, *at)[0] for name in names}
            for group, (tables, names) in sources.items()
        }

    def _labelled(self, snapshot: Snapshot, starts: Sequence[int], count: int) -> Draws:
        posterior, sample_stats = self._read(snapshot, starts, count)
        return replace(self.template, posterior=posterior, sample_stats=sample_stats)

    def _read(
        self, snapshot: Snapshot, starts: Sequence[int], count: int
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        posterior = {name: _column(snapshot.draws, name, starts, count) for name in self._variables}
        stats = {name: _column(snapshot.stats, name, starts, count) for name in self._stats}
        return posterior, standard_stats(stats)


def _without_repeats(table: Any) -> Any:
    """MCLMC reports some statistics twice. nutpie keeps the first, as this does."""
    names = table.schema.names
    return table.select([names.index(name) for name in dict.fromkeys(names)])


def _column(tables: Sequence[Any], name: str, starts: Sequence[int], count: int) -> NDArray[Any]:
    """`count` rows of each chain's table as ``(chain, draw, ...)``. Missing rows are NaN or 0."""
    field = tables[0].schema.field(name)
    shape = [int(size) for size in _metadata(field, b"shape")]
    nested = hasattr(field.type, "value_type")
    dtype = np.dtype((field.type.value_type if nested else field.type).to_pandas_dtype())
    out = np.empty((len(tables), count, *shape), dtype)
    for chain, table, start in zip(out, tables, starts, strict=True):
        column, rows = table[name].slice(start, count), slice(None)
        if column.null_count:
            chain[:] = math.nan if dtype.kind == "f" else 0
            column, rows = column.drop_null(), column.is_valid().to_numpy(zero_copy_only=False)
        values = (column.flatten() if nested else column).to_numpy(zero_copy_only=False)
        chain[rows] = values.reshape(len(column), *shape)
    return out


def _metadata(field: Any, key: bytes) -> list[str]:
    joined = (field.metadata or {}).get(key, b"").decode()
    return joined.split(",") if joined else []


def _is_wanted(field: Any, options: Mapping[str, Any]) -> bool:
    # Text with gaps in it cannot be saved as netCDF.
    if field.name in ("chain", "draw") or "string" in str(field.type):
        return False
    needs = [option for start, option in _ON_REQUEST.items() if field.name.startswith(start)]
    return all(options.get(option) for option in needs)


def _transformed(compiled: Any, names: Sequence[str]) -> list[str]:
    """A compiled PyMC model's variables on the unconstrained scale, such as ``tau_log__``."""
    listed = getattr(compiled, "reparameterized_names", None)
    if listed is not None:
        return list(listed)
    return [name for name in names if name.endswith("__") and name.count("_") >= 3]


def _free(posterior: Mapping[str, Any], hidden: Sequence[str], position: Any) -> frozenset[str]:
    """The variables that are sampled, and not derived, going by the position vector's labels."""
    labels = set(position)
    owners = set()
    for name in hidden:
        # The longest match, as a transform's name may hold underscores just as a variable's may.
        matches = [variable for variable in posterior if name.startswith(f"{variable}_")]
        owners.add(max(matches, key=len, default=""))
    for name, array in posterior.items():
        first = f"{name}_{'.'.join('0' * (array.ndim - 2))}" if array.ndim > 2 else name
        if first in labels:
            owners.add(name)
    return frozenset(owners & posterior.keys())
