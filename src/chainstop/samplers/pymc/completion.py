"""Step methods that leave some work for their last draw, which an early end never reaches.

PyMC tells a step method the number of draws only through ``setup_chain``. One that reads it there
is completed, if we know how, and otherwise is not stopped.
"""

import dis
import inspect
from typing import Any

from chainstop.errors import describe, warn
from chainstop.samplers.protocol import CannotSteerError
from chainstop.samplers.pymc.steps import methods_of

#: Packages whose step methods leave nothing for the end. PyMC-BART's Rust one is in ``bartrs``.
_KEEP_NOTHING_BACK = {"pymc", "pymc_bart"}
_BART_NAMES = ("bart", "pg_bart", "compiled_pymc_model", "_synced_all_trees")


def needs_completing(step: Any) -> bool:
    return any(_is_bart(method) or hasattr(method, "end_chain") for method in methods_of(step))


def notices(step: Any) -> list[str]:
    """What an early end does to each kind of method in `step`, where that is worth saying.

    Raises:
        CannotSteerError: If one relies on reaching ``draws``, and cannot be completed.
    """
    said = []
    for method in methods_of(step):
        name = type(method).__name__
        if hasattr(method, "end_chain"):
            continue
        if _is_bart(method):
            said.append(
                f"{name} saves its trees on its last draw. If this run ends sooner, even by "
                "Ctrl-C, chainstop saves those of the draws that it returns."
            )
        elif _reads_draws(method):
            raise CannotSteerError(
                f"the step method {name} is told the number of draws and may rely on reaching it; "
                "give it an end_chain(draws) method to allow an early stop"
            )
        elif _package(type(method)) not in _KEEP_NOTHING_BACK:
            said.append(
                f"{name} is a step method that chainstop does not know. An early stop will skip "
                "anything that it leaves for its last draw, such as saving its state. To do that "
                "work, or to silence this note, give it an end_chain(draws) method."
            )
    return list(dict.fromkeys(said))


def complete(step: Any, draws: int) -> list[str]:
    """End one chain's `step`, of which `draws` are kept after tuning. Returns what went wrong."""
    problems = []
    for method in methods_of(step):
        try:
            if hasattr(method, "end_chain"):
                method.end_chain(draws)
            elif _is_bart(method):
                _save_trees(method, draws)
        except Exception as error:
            problems.append(f"{type(method).__name__} failed with {describe(error)}")
    return problems


def warn_incomplete(problems: list[str], notes: list[str]) -> None:
    """Say, now and in the report's `notes`, that `complete` failed for some chains."""
    if problems:
        notes.append(
            f"The step method's state was not completed for every chain ({problems[0]}). The "
            "draws are intact, but what it saves at the end, such as BART's trees for "
            "predictions, may be missing."
        )
        warn(notes[-1])


def reconnect(step: Any) -> None:
    """Mend a copy of `step`.

    A copied PGBART compiles its likelihood afresh, but goes on passing the other variables' values
    to the original's, and so would fit the trees to their starting values.
    """
    for method in filter(_is_bart, methods_of(step)):
        method.shared = {var.name: to for var, to in method.compiled_pymc_model.shared.items()}


def _save_trees(method: Any, draws: int) -> None:
    if draws and not method._synced_all_trees:
        sampler = method.pg_bart
        method.bart.all_trees.append((sampler.baseline_forest, sampler.all_batches[:draws]))
        method._synced_all_trees = True


def _is_bart(method: Any) -> bool:
    return (
        any(_package(kind) == "bartrs" for kind in type(method).__mro__)
        and all(hasattr(method, name) for name in _BART_NAMES)
        and all(hasattr(type(method.pg_bart), n) for n in ("baseline_forest", "all_batches"))
    )


def _reads_draws(method: Any) -> bool:
    """Whether a ``setup_chain(rng, tune, draws)`` does more with `draws` than hand it on."""
    for kind in type(method).__mro__:
        if _package(kind) == "pymc" or "setup_chain" not in vars(kind):
            continue
        code = getattr(inspect.unwrap(vars(kind)["setup_chain"]), "__code__", None)
        if code is None:
            return True
        names, rest, _ = inspect.getargs(code)
        for name in names[3:4] or [rest or "draws"]:
            loads = sum(
                name in (each.argval if isinstance(each.argval, tuple) else (each.argval,))
                for each in dis.get_instructions(code)
                if "LOAD_FAST" in each.opname
            )
            if name in code.co_cellvars or loads > ("setup_chain" in code.co_names):
                return True
    return False


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]
