"""A step method's state as plain data, which a checkpoint can store.

PyMC's own ``sampling_state`` will not do. It refuses a step whose random starting points differed,
raises for one kind of mass matrix, and leaves out whatever a step does not declare.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any, TypedDict

import numpy as np
from pymc.step_methods.state import WithSamplingState

from chainstop.samplers.pymc.steps import methods_of

#: A copy of a statistic that grows with every draw, and that sampling never reads.
_NOT_STATE = {"_tuned_stats"}


class ChainState(TypedDict):
    """Where a chain is after `length` draws, tuning included."""

    length: int
    point: dict[str, Any]
    step: list[dict[str, Any]]


def chain_state(step: Any, point: Mapping[str, Any], length: int) -> ChainState:
    """The state of the chain whose `step` has just given `point`."""
    copy = {name: np.array(values) for name, values in point.items()}
    return ChainState(length=length, point=copy, step=[*map(_state_of, methods_of(step))])


def outline(step: Any) -> list[str]:
    """Each method, with its variables, as in ``NUTS(mu, tau_log__)``."""
    return [
        f"{type(method).__name__}({', '.join(variable.name for variable in method.vars)})"
        for method in methods_of(step)
        if not hasattr(method, "methods")
    ]


def set_state(step: Any, state: ChainState) -> None:
    """Make `step` what it was when `chain_state` was called."""
    for method, held in zip(methods_of(step), state["step"], strict=True):
        _set_state(method, held)


def _state_of(holder: Any) -> dict[str, Any]:
    state: dict[str, Any] = {"kind": type(holder).__name__, "values": {}, "rngs": {}, "parts": {}}
    # PyMC insists that these stay as they were made.
    declared = fields(holder._state_class) if hasattr(holder, "_state_class") else ()
    fixed = _NOT_STATE | {field.name for field in declared if field.metadata.get("frozen")}
    for name, value in vars(holder).items():
        if isinstance(value, np.random.Generator):
            state["rngs"][name] = value.bit_generator.state
        elif isinstance(value, WithSamplingState) and not hasattr(value, "step"):
            state["parts"][name] = _state_of(value)
        elif name not in fixed:
            with suppress(TypeError, RecursionError):
                state["values"][name] = _copy(value)
    return state


def _set_state(holder: Any, state: Mapping[str, Any]) -> None:
    held = vars(holder)
    held.update(_copy(state["values"]))
    for name, bits in state["rngs"].items():
        kinds = {kind.__name__: kind for kind in _descendants(np.random.BitGenerator)}
        kind = kinds[bits["bit_generator"]]
        if type(getattr(held.get(name), "bit_generator", None)) is not kind:
            held[name] = np.random.Generator(kind())
        held[name].bit_generator.state = bits
    for name, part in state["parts"].items():
        if held.get(name) is None:  # one that is made only during tuning
            kinds = {kind.__name__: kind for kind in _descendants(WithSamplingState)}
            held[name] = object.__new__(kinds[part["kind"]])
        _set_state(held[name], part)


def _descendants(kind: Any) -> Iterator[Any]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _copy(value: Any) -> Any:
    """A deep copy of plain data. Anything else raises TypeError."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biuf":
        return value.copy()
    if kind in (list, tuple):
        return kind(map(_copy, value))
    if kind is dict:
        return {_copy(key): _copy(item) for key, item in value.items()}
    raise TypeError(kind)
