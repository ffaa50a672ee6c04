"""The model at stored draws: their unconstrained values, log density and deterministics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: ``(chain, draw, ...)`` arrays by name.
Block = dict[str, NDArray[Any]]
#: Nothing is compiled in this mode, so it is the quicker for a few hundred points.
INTERPRETED = "FAST_COMPILE"


class Evaluator:
    """Functions of a model's free variables, applied to blocks of their draws.

    Args:
        mode: PyTensor's. None is the one that samplers use.
    """

    def __init__(self, model: Any, mode: str | None = INTERPRETED) -> None:
        self.model, self._mode = model, mode

    def unconstrained(self, draws: Mapping[str, Any]) -> Block:
        """`draws` on the sampler's own scale, in its order and by its names, such as sd_log__."""
        values = {rv.name: self.model.rvs_to_values[rv] for rv in self.model.free_RVs}
        found = {values[name].name: np.asarray(draws[name]) for name in values}
        found |= self._forward(draws)
        return {value.name: found[value.name] for value in values.values()}

    def log_density(self, unconstrained: Block) -> NDArray[Any]:
        """What a sampler records as ``lp``, with the Jacobians of the transforms."""
        return self._log_density(unconstrained)["lp"]

    def deterministics(self, names: Sequence[str], unconstrained: Block) -> Block:
        outputs = self.model.replace_rvs_by_values([self.model[name] for name in names])
        named = dict(zip(names, outputs, strict=True))
        return self._function(self.model.value_vars, named)(unconstrained)

    @cached_property
    def _log_density(self) -> Callable[[Mapping[str, Any]], Block]:
        return self._function(self.model.value_vars, {"lp": self.model.logp()})

    @cached_property
    def _forward(self) -> Callable[[Mapping[str, Any]], Block]:
        from pytensor.graph.replace import clone_replace

        model = self.model
        inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        # A transform takes its variable's parameters, which is where a bound on another one lies.
        outputs = {
            model.rvs_to_values[rv].name: transform.forward(inputs[rv], *rv.owner.inputs)
            for rv in model.free_RVs
            if (transform := model.rvs_to_transforms.get(rv)) is not None
        }
        if not outputs:
            return lambda _: {}
        observed = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
        given = clone_replace(list(outputs.values()), inputs | observed, rebuild_strict=False)
        return self._function(list(inputs.values()), dict(zip(outputs, given, strict=True)))

    def _function(
        self, inputs: Sequence[Any], outputs: Mapping[str, Any]
    ) -> Callable[[Mapping[str, Any]], Block]:
        from pymc.pytensorf import compile as compile_graph

        compiled = compile_graph(
            inputs, list(outputs.values()), mode=self._mode, on_unused_input="ignore"
        )

        def apply(draws: Mapping[str, Any]) -> Block:
            arrays = [np.asarray(draws[each.name], each.dtype) for each in inputs]
            shape = arrays[0].shape[:2]
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                rows = [
                    [np.array(x) for x in compiled(*(np.array(a[at]) for a in arrays))]
                    for at in np.ndindex(shape)
                ]
            return {
                name: np.reshape(column, (*shape, *column[0].shape))
                for name, column in zip(outputs, zip(*rows, strict=True), strict=True)
            }

        return apply


def at_draws(block: Mapping[str, Any], draws: Any) -> Block:
    return {name: array[:, draws] for name, array in block.items()}


def spread(length: int, most: int) -> NDArray[np.intp]:
    """Up to `most` positions, evenly spaced, of which the last is the last of `length`."""
    return np.unique(np.linspace(length - 1, 0, min(length, most)).round().astype(np.intp))


def flattened(block: Mapping[str, Any], names: Sequence[str]) -> NDArray[Any]:
    """Some variables side by side as ``(chain, draw, coordinate)``, as a sampler sees them."""
    parts = [block[name].reshape(*block[name].shape[:2], -1) for name in names]
    return np.concatenate(parts, axis=-1, dtype=float)
