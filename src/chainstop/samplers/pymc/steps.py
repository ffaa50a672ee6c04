"""Copies of a PyMC step method, and its state as plain data that a checkpoint can store.

PyMC's own ``sampling_state`` serves for neither. It leaves out NUTS's count of divergences and
whatever a user's step does not declare, refuses a step whose random starting points differed,
raises for one kind of mass matrix, and would copy DEMetropolisZ's whole history at every turn.
"""

import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from types import FunctionType, ModuleType
from typing import Any, TypedDict

import numpy as np

from chainstop.errors import describe
from chainstop.samplers.protocol import CannotSteerError

#: Modules whose locks and queues cannot be copied, and are not meant to be.
_MADE_TO_SHARE = {"_thread", "threading", "multiprocessing", "queue"}
#: A copy of a statistic that grows with every draw, and that sampling never reads.
_NOT_STATE = {"_tuned_stats"}


def copy_step(step: Any, model: Any) -> tuple[Any, list[Any]]:
    """A copy of `step`, such as a spawned worker gets, but which needs nothing compiled again.

    Returns:
        The copy, and the step's own shared variables. Those are built into the compiled functions
        that both use, so they cannot be copied.
    """
    import cloudpickle
    import pytensor
    from pymc.model.core import ValueGradFunction
    from pytensor.compile import Function, SharedVariable
    from pytensor.graph.basic import Variable
    from pytensor.graph.op import Op

    common_types = (
        Function,
        ValueGradFunction,
        Variable,
        Op,
        pytensor.compile.Mode,
        type(model),
        ModuleType,
        type,
        io.IOBase,
    )
    methods = {id(method) for method in methods_of(step)}
    common: dict[int, Any] = {}

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, item: Any) -> int | None:
            if (
                isinstance(item, common_types)
                or type(item).__module__.partition(".")[0] in _MADE_TO_SHARE
                or (isinstance(item, FunctionType) and not _closes_over(item, methods))
            ):
                common[id(item)] = item
                return id(item)
            return None

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: Any) -> Any:
            return common[key]

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(step)
        buffer.seek(0)
        with model:
            copy = Unpickler(buffer).load()
    except Exception as error:
        raise CannotSteerError(
            f"on one core each chain needs a copy of the step method, which failed with "
            f"{describe(error)}"
        ) from error
    data = set(model.named_vars.values())
    return copy, [v for v in common.values() if isinstance(v, SharedVariable) and v not in data]


class SharedValues:
    """One chain's own values of some shared variables, in force inside a ``with`` block."""

    def __init__(self, variables: Sequence[Any]) -> None:
        # A random generator stays common to all, or the chains would draw the same numbers.
        self._variables = [v for v in variables if isinstance(v.get_value(borrow=True), np.ndarray)]
        self._values = [variable.get_value() for variable in self._variables]

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()

    def _swap(self) -> None:
        for at, variable in enumerate(self._variables):
            current = variable.get_value(borrow=True)
            variable.set_value(self._values[at], borrow=True)
            self._values[at] = current


def methods_of(step: Any) -> list[Any]:
    """`step` and every method inside it, however deeply it is compounded."""
    return [step, *(inner for each in getattr(step, "methods", ()) for inner in methods_of(each))]


def _closes_over(function: FunctionType, ids: set[int]) -> bool:
    """Whether `function` is like ``lambda: self.scale``, and must follow its step to the copy."""
    for cell in function.__closure__ or ():
        try:
            if id(cell.cell_contents) in ids:
                return True
        except ValueError:  # a cell that is not yet filled
            continue
    return False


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
    from pymc.step_methods.state import WithSamplingState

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
    from pymc.step_methods.state import WithSamplingState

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
