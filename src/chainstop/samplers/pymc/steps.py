"""Copies of a PyMC step method, one for each chain that shares a process.

Swapping ``sampling_state`` between chains would need no copies. But it leaves things out (NUTS's
count of divergences, and anything that a user's step does not declare), and it copies
DEMetropolisZ's whole history at every turn.
"""

import io
import pickle
from collections.abc import Sequence
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from chainstop.errors import describe
from chainstop.samplers.protocol import CannotSteerError

#: Modules whose locks and queues cannot be copied, and are not meant to be.
_MADE_TO_SHARE = {"_thread", "threading", "multiprocessing", "queue"}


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
