"""What is recorded of a NumPyro kernel's state at each draw, and under which names."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr, tree_leaves_with_path
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from chainstop.draws import Draws
from chainstop.draws.names import arviz_name
from chainstop.errors import InputError, SettingError
from chainstop.samplers.protocol import Block

#: The fields of a state that are always collected.
_STATS = (
    *("potential_energy", "diverging", "energy"),
    *("accept_prob", "num_steps", "adapt_state.step_size"),
)


class Fields:
    """The fields that ``MCMC.run`` would collect, and the statistics that warnings need."""

    def __init__(self, kernel: Any, extra_fields: Sequence[str]) -> None:
        if isinstance(extra_fields, str) or not all(isinstance(f, str) for f in extra_fields):
            raise SettingError(f"extra_fields must be a list of names, not {extra_fields!r}.")
        self._sample = kernel.sample_field
        removal = f"~{self._sample}."
        self._dropped = {f.removeprefix(removal) for f in extra_fields if f.startswith(removal)}
        asked = dict.fromkeys([*kernel.default_fields, *extra_fields])
        self._extra = [f for f in asked if f != self._sample and not f.startswith(removal)]
        inner = getattr(kernel, "inner_kernel", kernel)
        depth = getattr(inner, "_max_tree_depth", None) if isinstance(inner, NUTS) else None
        self._max_depth = depth[-1] if isinstance(depth, tuple) else depth
        self._names: dict[str, tuple[Any, list[str]]] = {}

    def collect(self, state: Any, constrain: Callable[[Any], Any]) -> dict[str, Any]:
        """One draw, inside compiled code."""
        sites = constrain(_field(state, self._sample))
        if self._dropped:
            if unknown := self._dropped - sites.keys():
                raise InputError(f"extra_fields: there is no site {min(unknown)!r} to leave out.")
            sites = {name: value for name, value in sites.items() if name not in self._dropped}
        fields = {self._sample: sites, **{name: _field(state, name) for name in self._extra}}
        return {"fields": fields, "stats": _statistics(state)}

    def named(self, collected: Mapping[str, Any]) -> Block:
        """Draws from `collect`, under the names that ArviZ expects."""
        fields, stats = collected["fields"], dict(collected["stats"])
        if "potential_energy" in stats:
            stats["lp"] = -stats.pop("potential_energy")
        if self._max_depth is not None and "n_steps" in stats:
            stats["tree_depth"] = np.frexp(stats["n_steps"])[1]
            stats["reached_max_treedepth"] = stats["n_steps"] >= 2**self._max_depth - 1
        for name in self._extra:
            stats |= self._flat(name, fields[name])
        return Block(self._flat(self._sample, fields[self._sample]), stats)

    def unnamed(self, draws: Draws) -> dict[str, Any]:
        """The reverse of `named`: the fields as ``MCMC`` holds them."""
        fields = {}
        for field in (self._sample, *self._extra):
            structure, names = self._names[field]
            group = draws.posterior if field == self._sample else draws.sample_stats
            fields[field] = structure.unflatten([group[name] for name in names])
        return fields

    def sites(self, state: Any) -> dict[str, Any]:
        """The sites that the kernel moves, on its own scale."""
        sites = _field(state, self._sample)
        return _leaves(sites, "" if isinstance(sites, Mapping) else "x")

    def _flat(self, field: str, tree: Any) -> dict[str, Any]:
        if field not in self._names:
            root = field if field != self._sample else "" if isinstance(tree, Mapping) else "x"
            self._names[field] = jax.tree.structure(tree), list(_leaves(tree, root))
        return dict(zip(self._names[field][1], jax.tree.leaves(tree), strict=True))


def _leaves(tree: Any, root: str) -> dict[str, Any]:
    """A pytree's arrays by dotted path."""
    return {
        ".".join(filter(None, [root, keystr(path, simple=True, separator=".")])): leaf
        for path, leaf in tree_leaves_with_path(tree)
    }


def _field(state: Any, path: str) -> Any:
    def step(held: Any, name: str) -> Any:
        return held[name] if isinstance(held, Mapping) else getattr(held, name)

    return reduce(step, path.split("."), state)


def _statistics(state: Any) -> dict[str, Any]:
    """The statistics of the state, or of the Hamiltonian blocks of a Gibbs kernel's."""

    def is_hamiltonian(node: Any) -> bool:
        return isinstance(node, HMCState)

    blocks = [node for node in jax.tree.leaves(state, is_hamiltonian) if is_hamiltonian(node)]
    if len(blocks) > 1:
        return {"diverging": reduce(lambda a, b: a | b, (block.diverging for block in blocks))}
    stats = {}
    for path in _STATS:
        try:
            stats[arviz_name(path)] = _field(blocks[0] if blocks else state, path)
        except (AttributeError, KeyError):
            continue
    return {name: value for name, value in stats.items() if hasattr(value, "dtype")}
