"""PyMC's traces as `Draws`: what ``pm.sample`` would put in posterior and sample_stats."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.names import arviz_name
from chainstop.draws.roles import Roles
from chainstop.wording import listing

Block = dict[str, NDArray[Any]]

_NOT_STATISTICS = {"tune", "in_warmup"}
_COUNTS = re.compile("poisson|binomial|geometric|weibull", re.IGNORECASE)


def is_sampled(rv: Any, start: Any) -> bool:
    """Whether the free variable `rv`, which begins at `start`, has anywhere to move."""
    return bool(np.size(start)) and "diracdelta" not in str(rv.owner.op).lower()


def is_elementwise(rv: Any, start: Any, shape: tuple[int, ...]) -> bool:
    """Whether `rv` belongs in `Roles.elementwise`. Its `start` is on the sampler's own scale."""
    continuous = np.dtype(rv.dtype).kind == "f"
    return bool(
        np.size(start) == np.prod(shape) and (continuous or _COUNTS.search(str(rv.owner.op)))
    )


class TraceReader:
    """Copies blocks out of in-memory traces, whose arrays may be replaced as they grow.

    Args:
        starts: Each chain's first point, which no trace records.
    """

    def __init__(self, traces: Sequence[Any], tune: int, starts: Sequence[Block]) -> None:
        from pymc.util import get_default_varnames

        first = traces[0]
        self._traces, self._tune, self._model = traces, tune, first.model
        self._names = get_default_varnames(first.varnames, include_transformed=False)
        #: By free variable, each chain's start on the sampler's own scale.
        self._starts = {
            rv.name: [np.array(start[value.name]) for start in starts]
            for rv, value in self._model.rvs_to_values.items()
            if rv.name in self._names
            and value.name in starts[0]
            and is_sampled(rv, starts[0][value.name])
        }
        self._discrete = [name for name in self._starts if first.samples[name].dtype.kind != "f"]
        #: By ArviZ's name, each step method that has the statistic, and its own name for it.
        self._stats: dict[str, list[tuple[str, int]]] = {}
        for method, dtypes in enumerate(first.sampler_vars or ()):
            for name, dtype in dtypes.items():
                if name not in _NOT_STATISTICS and np.dtype(dtype).kind in "biuf":
                    self._stats.setdefault(arviz_name(name), []).append((name, method))

    def block(self, start: int, stop: int) -> tuple[Block, Block]:
        """The variables and statistics of every chain's draws `start` to `stop` after tuning."""
        span, traces = slice(self._tune + start, self._tune + stop), self._traces
        posterior = {
            name: np.array([trace.samples[name][span] for trace in traces]) for name in self._names
        }
        stats = {}
        for name, slots in self._stats.items():
            each = [np.array([t.get_sampler_stats(*slot)[span] for t in traces]) for slot in slots]
            stats[name] = np.stack(each, -1) if len(each) > 1 else each[0]
        return posterior, stats

    def roles(self) -> Roles:
        """The free variables' roles, once every chain has a draw after tuning."""
        elementwise = {
            name
            for name, starts in self._starts.items()
            if is_elementwise(self._model[name], starts[0], self._traces[0].samples[name].shape[1:])
        }
        discrete = {}
        for name in self._discrete:
            chains = [trace.samples[name][: self._tune + 1] for trace in self._traces]
            moved = [
                (x != at).any(axis=0) for x, at in zip(chains, self._starts[name], strict=True)
            ]
            discrete[name] = tuple(np.flatnonzero(np.any(moved, axis=0)).tolist())
        return Roles(frozenset(elementwise), discrete, modelled=True)

    def template(self, idata_kwargs: Mapping[str, Any]) -> Draws:
        """The run's names, dims and coords, with no draws."""
        model = self._model
        posterior, stats = self.block(0, 0)
        dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
        coords = {**model.coords, **(idata_kwargs.get("coords") or {})}
        unseen = [rv.name for rv in model.free_RVs if rv.name not in posterior]
        return Draws(
            posterior,
            stats,
            dims={name: tuple(dims[name]) for name in posterior if name in dims},
            coords={
                dim: np.asarray(labels) for dim, labels in coords.items() if labels is not None
            },
            free=frozenset(self._starts.keys() - self._discrete),
            notes=(f"Not judged, since pm.sample does not store them: {listing(unseen)}.",)
            if unseen
            else (),
        )
