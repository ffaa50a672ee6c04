"""PyMC's traces as `Draws`: what ``pm.sample`` would put in posterior and sample_stats."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.names import arviz_name
from chainstop.draws.roles import Roles
from chainstop.samplers.protocol import Arrays, Block
from chainstop.wording import listing

#: The name of each trace that `sample` fills.
OURS = "chainstop"
_NOT_STATISTICS = {"tune", "in_warmup"}
_COUNTS = re.compile("poisson|binomial|geometric|weibull", re.IGNORECASE)


def _is_sampled(rv: Any, start: Any) -> bool:
    """Whether the free variable `rv`, which begins at `start`, has anywhere to move."""
    return bool(np.size(start)) and "diracdelta" not in str(rv.owner.op).lower()


def _is_elementwise(rv: Any, start: Any, shape: tuple[int, ...]) -> bool:
    """Whether `rv` belongs in `Roles.elementwise`. Its `start` is on the sampler's own scale."""
    continuous = np.dtype(rv.dtype).kind == "f"
    return bool(
        np.size(start) == np.prod(shape) and (continuous or _COUNTS.search(str(rv.owner.op)))
    )


def with_model_facts(draws: Draws, model: Any) -> Draws:
    """Mark the variables that PyMC samples on a circle, and the free ones that `draws` lack."""
    from pymc.distributions.transforms import circular

    transforms = model.rvs_to_transforms.items()
    periods = {rv.name: math.tau for rv, each in transforms if isinstance(each, type(circular))}
    roles = replace(draws.roles, periods=periods | dict(draws.roles.periods))
    unstored = tuple(rv.name for rv in model.free_RVs if rv.name not in draws.posterior)
    return replace(draws, roles=roles, unstored=unstored)


def labelled_template(empty: Block, model: Any, idata_kwargs: Mapping[str, Any]) -> Draws:
    """A block of no draws, with the dims and coords that ``pm.sample`` would give its variables."""
    dims = {**model.named_vars_to_dims, **(idata_kwargs.get("dims") or {})}
    coords = {**model.coords, **(idata_kwargs.get("coords") or {})}
    notes = []
    unseen = [rv.name for rv in model.free_RVs if rv.name not in empty.posterior]
    if unseen:
        notes.append(f"Not judged, since pm.sample does not store them: {listing(unseen)}.")
    return Draws(
        empty.posterior,
        empty.sample_stats,
        dims={name: tuple(dims[name]) for name in empty.posterior if name in dims},
        coords={dim: np.asarray(labels) for dim, labels in coords.items() if labels is not None},
        notes=tuple(notes),
    )


def as_modelled(draws: Draws, model: Any, names: Sequence[str], first: Arrays) -> Draws:
    """Some variables of saved `draws`, with the roles that a live run of `model` would know.

    Args:
        first: The first draw of each chain, on the unconstrained scale.
    """
    posterior = {name: array for name, array in draws.posterior.items() if name in names}
    free = set()
    elementwise = set()
    discrete = {}
    start = model.initial_point(random_seed=0) if model.discrete_value_vars else {}
    for rv in model.free_RVs:
        name = rv.name
        values = first[model.rvs_to_values[rv].name]
        if name not in posterior or not _is_sampled(rv, values[0, 0]):
            continue
        if _is_elementwise(rv, values[0, 0], posterior[name].shape[2:]):
            elementwise.add(name)
        if np.dtype(rv.dtype).kind == "f":
            free.add(name)
        elif name in draws.roles.discrete:
            discrete[name] = draws.roles.discrete[name]
        else:
            moved = (values != start[model.rvs_to_values[rv].name]).any(axis=(0, 1))
            discrete[name] = tuple(np.flatnonzero(moved).tolist())
    roles = replace(
        draws.roles, elementwise=frozenset(elementwise), discrete=discrete, modelled=True
    )
    draws = replace(draws, posterior=posterior, free=frozenset(free), roles=roles, auto_burn=False)
    return with_model_facts(draws, model)


class TraceReader:
    """Copies blocks out of in-memory traces, whose arrays may be replaced as they grow.

    Args:
        starts: Each chain's first point, which no trace records.
        names: The variables to judge, if not all but those on the unconstrained scale.
    """

    def __init__(
        self, traces: Sequence[Any], starts: Sequence[Arrays], names: Sequence[str] | None = None
    ) -> None:
        from pymc.util import get_default_varnames

        first = traces[0]
        self._traces = traces
        self._model = first.model
        self._names = get_default_varnames(names or first.varnames, include_transformed=False)
        #: By free variable, each chain's start on the sampler's own scale.
        self._starts = {
            rv.name: [np.array(start[value.name]) for start in starts]
            for rv, value in self._model.rvs_to_values.items()
            if rv.name in self._names
            and value.name in starts[0]
            and _is_sampled(rv, starts[0][value.name])
        }
        self._discrete = [name for name in self._starts if first.samples[name].dtype.kind != "f"]
        #: By ArviZ's name, each step method that has the statistic, and its own name for it.
        self._stats: dict[str, list[tuple[str, int]]] = {}
        for method, dtypes in enumerate(first.sampler_vars or ()):
            for name, dtype in dtypes.items():
                if name not in _NOT_STATISTICS and np.dtype(dtype).kind in "biuf":
                    self._stats.setdefault(arviz_name(name), []).append((name, method))

    def block(self, start: int, stop: int, unconstrained: Sequence[str] = ()) -> Block:
        """Every chain's draws from `start` to `stop`, counting from the first of warm-up."""
        span = slice(start, stop)
        traces = self._traces
        posterior, hidden = (
            {name: np.array([trace.samples[name][span] for trace in traces]) for name in names}
            for names in (self._names, unconstrained)
        )
        stats = {}
        for name, slots in self._stats.items():
            each = [np.array([t.get_sampler_stats(*slot)[span] for t in traces]) for slot in slots]
            stats[name] = np.stack(each, -1) if len(each) > 1 else each[0]
        return Block(posterior, stats, hidden)

    def refill(self, rows: Block, lengths: Sequence[int], tune: int) -> None:
        """The reverse of `block`: give each chain's trace, which has room, its first `rows`."""
        for chain, (trace, length) in enumerate(zip(self._traces, lengths, strict=True)):
            for name, values in rows.values.items():
                if name in trace.samples:
                    trace.samples[name][:length] = values[chain, :length]
            for method, dtypes in enumerate(trace.sampler_vars):
                for name in dtypes:
                    held = trace.get_sampler_stats(name, method)[:length]
                    slots = self._stats.get(arviz_name(name), [])
                    if name in _NOT_STATISTICS:
                        held[:] = np.arange(length) < tune
                    elif (name, method) in slots:
                        values = rows.sample_stats[arviz_name(name)][chain, :length]
                        held[:] = values.reshape(length, len(slots))[:, slots.index((name, method))]
                    elif held.dtype == object:
                        held[:] = None
            trace.draw_idx = length

    def roles(self, tune: int) -> Roles:
        """The free variables' roles, once every chain has a draw after its `tune` of warm-up."""
        elementwise = {
            name
            for name, starts in self._starts.items()
            if _is_elementwise(
                self._model[name], starts[0], self._traces[0].samples[name].shape[1:]
            )
        }
        discrete = {}
        for name in self._discrete:
            chains = [trace.samples[name][: tune + 1] for trace in self._traces]
            moved = [
                (x != at).any(axis=0) for x, at in zip(chains, self._starts[name], strict=True)
            ]
            discrete[name] = tuple(np.flatnonzero(np.any(moved, axis=0)).tolist())
        return Roles(frozenset(elementwise), discrete, modelled=True)

    def template(self, idata_kwargs: Mapping[str, Any]) -> Draws:
        """The run's names, dims and coords, with no draws."""
        template = labelled_template(self.block(0, 0), self._model, idata_kwargs)
        free = frozenset(self._starts.keys() - self._discrete)
        return with_model_facts(replace(template, free=free), self._model)
