"""Read nutpie's raw trace, one Arrow table a chain, converting only the rows that are wanted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import standard_stats
from chainstop.samplers.nutpie.model import plain_labels
from chainstop.samplers.protocol import Block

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


#: nutpie returns these statistics, though most of their rows are empty. They are not judged.
_SPARSE = {"divergence_draw", "divergence_energy_error", "transformation_update_id"}


@dataclass(frozen=True)
class Snapshot:
    """A copy of the trace.

    Attributes:
        rows: Each chain's draws so far, tuning included.
        spare_started: Whether the chain that waits for a free thread has a draw.
    """

    draws: Sequence[Any]
    stats: Sequence[Any]
    rows: Sequence[int]
    spare_started: bool

    @classmethod
    def of(cls, draws: Sequence[Any], stats: Sequence[Any], chains: int) -> "Snapshot":
        import pyarrow as pa

        if len(draws) < chains:
            raise RuntimeError(f"only {len(draws)} of the {chains} chains are in the trace")
        tables = [_without_repeats(pa.record_batch(table)) for table in stats[:chains]]
        return cls(
            draws=[pa.record_batch(table) for table in draws[:chains]],
            stats=tables,
            rows=[table.num_rows for table in tables],
            spare_started=any(table.num_rows for table in stats[chains:]),
        )

    def cut(self, start: int, stop: int) -> Any:
        """Some rows of every chain, as nutpie's raw result holds them."""
        from arro3.core import RecordBatch

        return [
            [RecordBatch.from_arrow(table.slice(start, stop - start)) for table in chains]
            for chains in (self.draws, self.stats)
        ]


class Layout:
    """Which of a trace's columns are kept, and their labels.

    Attributes:
        template: The run's variables, without any draws.
    """

    def __init__(self, compiled: Any, snapshot: Snapshot, options: Mapping[str, Any]) -> None:
        variables, stats = snapshot.draws[0].schema, snapshot.stats[0].schema
        coords = {dim: plain_labels(labels) for dim, labels in (compiled.coords or {}).items()}
        hidden = _transformed(compiled, variables.names) if _POSITION in coords else []
        self._groups = (
            [name for name in variables.names if name not in hidden],
            [field.name for field in stats if _is_wanted(field, options) or field.name in _SPARSE],
            [name for name in hidden if name in variables.names],
        )
        dims = {field.name: tuple(_metadata(field, b"dims")) for field in (*stats, *variables)}
        # Arrow's copy of the names is joined with commas, which a name may hold too.
        for name, named in (compiled.dims or {}).items():
            dims[name] = tuple(dim or "" for dim in named)
        empty = self.block(snapshot, 0, 0)
        judged = {f.name: empty.sample_stats[f.name] for f in stats if _is_wanted(f, options)}
        free = _free(empty.posterior, hidden, coords.get(_POSITION, ()))
        self.template = Draws(empty.posterior, standard_stats(judged), dims, coords, free=free)

    def block(self, snapshot: Snapshot, start: int, stop: int) -> Block:
        """Some rows of every chain, counting from the first tuning draw."""
        sources = snapshot.draws, snapshot.stats, snapshot.draws
        return Block(
            *(
                {name: _column(tables, name, start, stop - start) for name in names}
                for tables, names in zip(sources, self._groups, strict=True)
            )
        )


def _without_repeats(table: Any) -> Any:
    """MCLMC reports some statistics twice. nutpie keeps the first, as this does."""
    names = table.schema.names
    return table.select([names.index(name) for name in dict.fromkeys(names)])


def _column(tables: Sequence[Any], name: str, start: int, count: int) -> NDArray[Any]:
    """`count` rows of each chain's table as ``(chain, draw, ...)``. Missing rows are NaN or 0."""
    field = tables[0].schema.field(name)
    shape = [int(size) for size in _metadata(field, b"shape")]
    nested = hasattr(field.type, "value_type")
    dtype = np.dtype((field.type.value_type if nested else field.type).to_pandas_dtype())
    out = np.empty((len(tables), count, *shape), dtype)
    for chain, table in zip(out, tables, strict=True):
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
