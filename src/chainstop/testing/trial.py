"""One evaluation of a criterion, made as the rule makes it, with its measure watched."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.convert import group_of
from chainstop.draws.table import MemoryTable
from chainstop.estimates.cache import Estimates
from chainstop.rule.outcomes import Outcomes

_EVERY = 50


@dataclass
class Trial:
    """What a criterion did with one run.

    Attributes:
        passed: Its own verdict. The rule also fails frozen chains and NaN by itself, which would
            flatter the criterion, so that is left out.
        error: What its measure raised.
        unusable: Why the rule could not use what its measure returned.
        altered: Whether it changed its input, or tried to.
    """

    value: float = math.nan
    passed: bool = False
    error: BaseException | None = None
    unusable: str | None = None
    altered: bool = False


def run_trial(criterion: Criterion, draws: Draws) -> Trial:
    trial = Trial()

    @wraps(criterion.measure)
    def watched(**arguments: Any) -> Any:
        before = _groups(arguments.get("idata"), copy=True)
        try:
            return criterion.measure(**arguments)
        except (Exception, SystemExit) as error:
            trial.error = error
            trial.altered = isinstance(error, ValueError) and "read-only" in str(error)
            return math.nan
        finally:
            after = _groups(arguments.get("idata"), copy=False)
            trial.altered |= before.keys() != after.keys() or not all(
                group.identical(after[name]) for name, group in before.items()
            )

    errors: dict[str, str] = {}
    estimates = Estimates(MemoryTable(draws, Scalars(draws, Selection())), 0)
    tried = replace(criterion, measure=watched)
    outcomes = Outcomes([tried], estimates, min(_EVERY, max(1, draws.length // 6)), errors)
    trial.value = outcomes.evaluate(tried, draws.length).value
    trial.passed = criterion.passes(trial.value)
    trial.unusable = errors.get(criterion.name)
    return trial


def _groups(idata: Any, *, copy: bool) -> dict[str, Any]:
    if idata is None:
        return {}
    names = idata.children if hasattr(idata, "children") else idata.groups()
    return {name: group_of(idata, name).copy(deep=copy) for name in names}
