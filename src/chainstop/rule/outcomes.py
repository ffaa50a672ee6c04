"""Whether a criterion passes at one check."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Scalars
from chainstop.draws.idata import to_idata
from chainstop.draws.scalars import element_label
from chainstop.errors import ChainstopError, describe, log
from chainstop.estimates.cache import Estimates
from chainstop.estimates.stats import Stats
from chainstop.rule.faults import Health, examine, stranded
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.ess import LEAST_DRAWS

#: After a criterion fails, one scalar in this many is tried first at the next check.
_SUSPECT_ONE_IN = 8


@dataclass(frozen=True, slots=True)
class Outcome:
    """One criterion at one check. Not `whole` if it failed on a few scalars and went no further."""

    value: float
    passed: bool
    worst: str | None = None
    whole: bool = True
    raised: bool = False


class Outcomes:
    """Evaluates criteria on the first `n` kept draws, once each, and keeps the results.

    Attributes:
        known: The outcomes so far, by criterion and `n`.
        suspects: The worst scalars of each criterion that has failed and can be retried on a few.
        errors: A message for each criterion that has raised, shared across cuts.
    """

    def __init__(
        self,
        criteria: Sequence[Criterion],
        estimates: Estimates,
        every: int,
        errors: dict[str, str],
        *,
        strays: bool = False,
    ) -> None:
        self.criteria, self.estimates, self.every, self.errors = criteria, estimates, every, errors
        self.known: dict[str, dict[int, Outcome]] = {c.name: {} for c in criteria}
        self.suspects: dict[str, Ints] = {}
        self._strays = strays
        self._health: dict[int, Health] = {}
        self._idata: tuple[int, Any] | None = None

    def forget_before(self, n: int) -> None:
        """Free the statistics of earlier checks. Their outcomes stay."""
        self.estimates.forget_before(n)
        self._health = {at: health for at, health in self._health.items() if at >= n}

    def health(self, n: int) -> Health:
        if n not in self._health:
            health = examine(self.estimates, n)
            if self._strays and not health.fault:
                health = replace(health, fault=stranded(self.estimates, n, health.judged))
            self._health[n] = health
        return self._health[n]

    def stats(self, n: int) -> Stats:
        return Stats(self.estimates, n, self.every, self.health(n).judged)

    def evaluate(self, criterion: Criterion, n: int) -> Outcome:
        """The criterion's whole outcome."""
        outcome = self.known[criterion.name].get(n)
        if outcome is None or not outcome.whole:
            outcome = self.known[criterion.name][n] = self._outcome(criterion, n)
        return outcome

    def fails_again(self, criterion: Criterion, n: int) -> bool:
        """Cheaply retry a criterion that failed before. False does not mean that it passes."""
        if not criterion.fails_with_any_part:
            latest = next(reversed(self.known[criterion.name].values()), None)
            return (
                latest is not None and not latest.passed and not self.evaluate(criterion, n).passed
            )
        suspects = self.suspects.get(criterion.name)
        if suspects is None or n < LEAST_DRAWS or len(self.health(n).judged) < 2:
            return False
        suspects = suspects[~self.health(n).constant[suspects]]
        sizes = sorted({min(1, len(suspects)), len(suspects)} - {0})
        return any(self._fails_on(criterion, n, np.sort(suspects[:size])) for size in sizes)

    def _fails_on(self, criterion: Criterion, n: int, columns: Ints) -> bool:
        try:
            with np.errstate(all="ignore"):
                stats = Stats(self.estimates, n, self.every, columns, few=True)
                values = as_floats(criterion.measure(stats=stats)).reshape(len(columns))
        except (Exception, SystemExit):
            return False  # the whole evaluation meets the same error, and reports it
        order = np.argsort(-badness(criterion, values), kind="stable")
        if criterion.passes(value := float(values[order[0]])):
            return False
        if len(columns) > 1:
            self.suspects[criterion.name] = columns[order]
        worst = self._label(columns[order[0]])
        self.known[criterion.name][n] = Outcome(value, False, worst, whole=False)
        return True

    def _outcome(self, criterion: Criterion, n: int) -> Outcome:
        health = self.health(n)
        if n < LEAST_DRAWS or not len(health.judged):
            return Outcome(math.nan, passed=False)
        try:
            value, worst = self._measure(criterion, n, health)
        except (Exception, SystemExit) as error:
            if health.fault is None and criterion.name not in self.errors:
                refused = isinstance(error, ChainstopError)
                cause = f"cannot be evaluated: {error}" if refused else f"raised {describe(error)}"
                message = f"Criterion {criterion.name} {cause.rstrip('.')}. It counts as failing."
                self.errors[criterion.name] = message
                log(message)
            return Outcome(math.nan, passed=False, raised=True)
        passed = criterion.passes(value)
        if passed and health.fault:
            column = health.fault.column
            return Outcome(value, False, worst if column is None else self._label(column))
        return Outcome(value, passed, worst)

    def _measure(self, criterion: Criterion, n: int, health: Health) -> tuple[float, str | None]:
        arguments = {
            name: self.stats(n) if name == "stats" else self._kept_idata(n)
            for name in criterion.arguments
        }
        with np.errstate(all="ignore"):
            result = criterion.measure(**arguments)
        if is_labelled(result):
            return worst_labelled(criterion, result, self.estimates.scalars, health.constant)
        values = as_floats(result)
        at = int(badness(criterion, values).argmax())
        if values.shape != health.judged.shape:
            return float(values.flat[at]), None
        if criterion.fails_with_any_part and not criterion.passes(values[at]):
            order = np.argsort(-badness(criterion, values), kind="stable")
            self.suspects[criterion.name] = health.judged[
                order[: 1 + len(order) // _SUSPECT_ONE_IN]
            ]
        return float(values[at]), self._label(health.judged[at])

    def _label(self, column: int) -> str:
        return self.estimates.scalars.labels[column]

    def _kept_idata(self, n: int) -> Any:
        """A fresh wrapper each time, so that no criterion sees what another added or renamed."""
        table, cut = self.estimates.table, self.estimates.cut
        if self._idata is None or self._idata[0] != n:
            kept = table.scalars.restrict(table.draws.take(draws=slice(cut, cut + n)))
            self._idata = n, replace(kept, posterior=self._with_angles_unwrapped(kept, n))
        return to_idata(self._idata[1], read_only=True)

    def _with_angles_unwrapped(self, kept: Draws, n: int) -> dict[str, Any]:
        posterior, scalars = dict(kept.posterior), self.estimates.scalars
        for name, span in scalars.spans.items():
            if self.estimates.table.periods[span].any():
                posterior[name] = np.array(posterior[name][:, :], dtype=float)
                judged = ~scalars.on_grid(name, np.zeros(scalars.size, bool))
                values = self.estimates.values(n, np.arange(span.start, span.stop))
                posterior[name][..., judged] = values.transpose(1, 2, 0)
        return posterior


def badness(criterion: Criterion, values: Floats) -> Floats:
    """`values` on a scale where larger is worse, and NaN and infinity are worst."""
    return np.where(np.isfinite(values), values if criterion.above is None else -values, np.inf)


def as_floats(result: Any) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "iuf":
        kind = type(result).__name__ if values.ndim == 0 else f"an array of {values.dtype}"
        raise TypeError(f"its measure returned {kind}, not a float, DataArray or Dataset")
    if values.size == 0:
        raise ValueError("its measure returned no values")
    if isinstance(result, np.ma.MaskedArray):
        return np.ma.filled(result.astype(float), np.nan)
    return values.astype(float, copy=False)


def is_labelled(result: Any) -> bool:
    return hasattr(result, "dims") and hasattr(result, "coords")


def worst_labelled(
    criterion: Criterion, result: Any, scalars: Scalars, constant: Bools
) -> tuple[float, str | None]:
    """The worst value and its label in a DataArray, Dataset or DataTree, constants aside."""
    arrays: Mapping[Any, Any]
    if hasattr(result, "subtree"):
        arrays = {name: array for node in result.subtree for name, array in node.data_vars.items()}
    else:
        arrays = result.data_vars if hasattr(result, "data_vars") else {result.name: result}
    candidates = []
    for name, array in arrays.items():
        if array.size == 0:
            continue
        values = as_floats(array.values)
        scores = badness(criterion, values)
        scores = np.where(_constant_elements(name, array, scalars, constant), -np.inf, scores)
        at: tuple[Ints, ...] = np.unravel_index(scores.argmax(), values.shape)  # type: ignore[assignment]
        if scores[at] > -math.inf:
            where = [array[dim].values[i] for dim, i in zip(array.dims, at, strict=True)]
            label = element_label("" if name is None else str(name), where) or None
            candidates.append((float(scores[at]), float(values[at]), label))
    if not candidates:
        raise ValueError("its measure returned no values for the variables that move")
    _, value, label = max(candidates, key=lambda candidate: candidate[0])
    return value, label


def _constant_elements(name: Any, array: Any, scalars: Scalars, constant: Bools) -> Any:
    """Which elements of a result are constant or not selected, in the variable of that name."""
    if name not in scalars.spans or not (mask := scalars.on_grid(name, constant)).any():
        return False
    sizes = scalars.sizes(name)
    if mask.all() or any(array.sizes.get(dim) != size for dim, size in sizes.items()):
        return mask.all()
    variable = type(array.variable)(tuple(sizes), mask)
    return variable.set_dims(array.sizes).values
