"""The model at stored draws: their unconstrained values, log density and deterministics."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.samplers.protocol import Arrays


class Evaluator:
    """Functions of a model's free variables, applied to ``(chain, draw, ...)`` arrays of them.

    They are interpreted, which is quicker than compiling for a few hundred points.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self._mode: str | None = "FAST_COMPILE"

    def compile(self) -> None:
        """From now on compile the functions, as samplers do."""
        self._mode = None
        for name in ("_terms", "_forward"):
            vars(self).pop(name, None)

    def can_place(self, draws: Mapping[str, Any]) -> bool:
        """Whether `draws` have every free variable, on one scale or the other."""
        if all(rv.name in draws for rv in self.model.free_RVs):
            return True
        return all(value.name in draws for value in self.model.value_vars)

    def unconstrained(self, draws: Mapping[str, Any]) -> Arrays:
        """`draws` on the sampler's own scale, in its order and by its names, such as sd_log__."""
        values = {rv.name: self.model.rvs_to_values[rv] for rv in self.model.free_RVs}
        if values.keys() <= draws.keys():
            draws = {values[name].name: draws[name] for name in values} | self._forward(draws)
        return {value.name: np.asarray(draws[value.name]) for value in values.values()}

    def terms(self, unconstrained: Arrays) -> Arrays:
        """The log density of each element of each variable and potential, with any Jacobian."""
        return self._terms(unconstrained)

    def log_density(self, unconstrained: Arrays) -> NDArray[Any]:
        """The model's log density at each draw, which is what a sampler records as ``lp``."""
        terms = self.terms(unconstrained)
        with np.errstate(invalid="ignore"):
            return flattened(terms, list(terms)).sum(axis=-1)

    def deterministics(self, names: Sequence[str], unconstrained: Arrays) -> Arrays:
        """The values of the deterministics `names` at each draw."""
        outputs = self.model.replace_rvs_by_values([self.model[name] for name in names])
        named = dict(zip(names, outputs, strict=True))
        return self._function(self.model.value_vars, named)(unconstrained)

    @cached_property
    def _terms(self) -> Callable[[Mapping[str, Any]], Arrays]:
        model = self.model
        variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        terms = zip(variables, model.logp(variables, sum=False), strict=True)
        return self._function(model.value_vars, {each.name: term for each, term in terms})

    @cached_property
    def _forward(self) -> Callable[[Mapping[str, Any]], Arrays]:
        """The function from the free variables to the unconstrained values of transformed ones."""
        from pytensor.graph.replace import clone_replace

        model = self.model
        inputs = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        outputs = {}
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms.get(rv)
            if transform is not None:
                # It takes its variable's parameters, which is where a bound on another one lies.
                value = model.rvs_to_values[rv]
                outputs[value.name] = transform.forward(inputs[rv], *rv.owner.inputs)
        if not outputs:
            return lambda _: {}
        observed = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
        given = clone_replace(list(outputs.values()), inputs | observed, rebuild_strict=False)
        return self._function(list(inputs.values()), dict(zip(outputs, given, strict=True)))

    def _function(
        self, inputs: Sequence[Any], outputs: Mapping[str, Any]
    ) -> Callable[[Mapping[str, Any]], Arrays]:
        """A function that evaluates `outputs` at each draw of `inputs`, all arrays by name."""
        from pymc.pytensorf import compile as compile_graph

        compiled = compile_graph(
            inputs, list(outputs.values()), mode=self._mode, on_unused_input="ignore"
        )

        def apply(draws: Mapping[str, Any]) -> Arrays:
            arrays = [np.asarray(draws[each.name], each.dtype) for each in inputs]
            shape = arrays[0].shape[:2]
            rows = []
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                for at in np.ndindex(shape):
                    point = [np.array(array[at]) for array in arrays]
                    rows.append([np.array(x) for x in compiled(*point)])
            return {
                name: np.reshape(column, (*shape, *column[0].shape))
                for name, column in zip(outputs, zip(*rows, strict=True), strict=True)
            }

        return apply


def spread(length: int, most: int) -> NDArray[np.intp]:
    """Up to `most` positions, evenly spaced, of which the last is the last of `length`."""
    positions = np.linspace(length - 1, 0, min(length, most))
    return np.unique(positions.round().astype(np.intp))


def flattened(block: Mapping[str, Any], names: Sequence[str]) -> NDArray[Any]:
    """Some variables side by side as ``(chain, draw, coordinate)``, as a sampler sees them."""
    parts = [block[name].reshape(*block[name].shape[:2], -1) for name in names]
    return np.concatenate(parts, axis=-1, dtype=float)
