"""The verdict on a run, and its stored form."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import InputError, describe
from chainstop.views.text import report_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

#: The version of the JSON form. Raising it needs a migration in `Report.from_json`.
SCHEMA = 1

Status = Literal["converged", "needs_more_draws", "not_mixing", "undetermined"]
StoppedBy = Literal["criteria", "cap", "time", "interrupt", "gave_up"]


@dataclass(frozen=True)
class CriterionResult:
    """Where one criterion stands.

    Attributes:
        value: Its worst element, or NaN where it has none.
        comparison: ``<``, ``<=``, ``>`` or ``>=``: how a passing value stands to `threshold`.
        streak: Checks passed in a row. A costly criterion's is counted only up to `consecutive`.
        worst: The label of the worst element, or None for a criterion that gives a single number.
    """

    value: float
    threshold: float
    comparison: str
    passed: bool
    streak: int
    consecutive: int
    worst: str | None


@dataclass(frozen=True)
class Progress:
    """One check, as observers and the live status see it.

    Attributes:
        draws: Kept draws per chain.
        criteria: The latest result of each. A costly criterion's may be from an earlier check,
            and its value is NaN until it is first evaluated.
        draws_needed: A forecast of the kept draws per chain at the stop, or None.
        seconds_left: The same forecast as time, or None.
        trouble: What is wrong besides length, or None.
        skipped: The criteria that were not evaluated at this check, as the stop did not need them.
    """

    chains: int
    draws: int
    burn: int
    criteria: Mapping[str, CriterionResult]
    draws_needed: int | None
    seconds_left: float | None
    trouble: str | None
    skipped: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Whether a run converged, and why.

    Attributes:
        stopped_by: What ended the run, or None for `check` and for a run still going.
        draws: Kept draws per chain.
        burn: Draws dropped before those.
        draws_needed: A forecast of the kept draws per chain needed in all, or None.
        message: What is so, for which parameters, and what to do next.
        every: Draws per chain between checks.
        plugins: The version of each plugin that was loaded, chainstop included.
        meanings: The descriptions of the criteria that are not built in, if any has one.
    """

    status: Status
    stopped_by: StoppedBy | None
    chains: int
    draws: int
    burn: int
    draws_needed: int | None
    message: str
    warnings: list[str]
    criteria: dict[str, CriterionResult]
    every: int
    preset: str | None
    plugins: dict[str, str | None]
    history_columns: Mapping[str, Sequence[Any]] = field(default_factory=lambda: {"draw": []})
    parameter_columns: Mapping[str, Sequence[Any]] = field(default_factory=lambda: {"label": []})
    # A plain default, since a report pickled without this field falls back on the class's.
    meanings: Mapping[str, str] | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @cached_property
    def history(self) -> xr.Dataset:
        """The checks since the last burn-in cut, along ``draw``.

        Each criterion has its value and ``<name>_streak``, NaN where it was not evaluated.
        ``tau_min``, ``tau_mean`` and ``tau_max`` summarise τ, and ``tau_draws`` is the N of N/τ.
        """
        import xarray as xr

        columns = dict(self.history_columns)
        coords = {"draw": np.array(columns.pop("draw"), dtype=int)}
        return xr.Dataset({k: ("draw", np.array(v, float)) for k, v in columns.items()}, coords)

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """One row of statistics for each scalar that was judged."""
        import pandas as pd

        return pd.DataFrame(self.parameter_columns).set_index("label").rename_axis("parameter")

    def to_json(self) -> str:
        """Strict JSON: NaN is null, and the infinities are "Infinity" and "-Infinity"."""
        stored: dict[str, Any] = {"schema": SCHEMA, "converged": self.converged}
        stored |= {_KEYS.get(f.name, f.name): getattr(self, f.name) for f in fields(self)}
        stored["criteria"] = {name: asdict(result) for name, result in self.criteria.items()}
        if not self.meanings:
            del stored["meanings"]
        return json.dumps(_encoded(stored), allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Report:
        """Read what `to_json` wrote, in this release or an earlier one."""
        try:
            stored = json.loads(text)
            schema = stored["schema"]
            if schema <= SCHEMA:
                stored.setdefault("meanings", None)
                values = {f.name: stored[_KEYS.get(f.name, f.name)] for f in fields(cls)}
                values["criteria"] = {
                    name: CriterionResult(**{**result, "value": _number(result["value"])})
                    for name, result in values["criteria"].items()
                }
                for table in _KEYS:
                    values[table] = {
                        name: column if name == "label" else [_number(cell) for cell in column]
                        for name, column in values[table].items()
                    }
                return cls(**values)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"This is not a chainstop report ({describe(error)}).") from error
        raise InputError(
            f"This report has schema {schema}, and this chainstop reads up to {SCHEMA}. "
            "Upgrade chainstop to open it."
        )

    @classmethod
    def from_idata(cls, idata: Any) -> Report:
        """The report stored in InferenceData or a DataTree."""
        stored = posterior_of(idata).attrs.get(REPORT_ATTR)
        if stored is None:
            raise InputError("No report is stored in these draws. chainstop.check makes one.")
        return cls.from_json(stored)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.to_json() == other.to_json()

    __hash__ = None  # type: ignore[assignment]

    def __bool__(self) -> bool:
        """`converged`, so that ``if chainstop.check(...)`` cannot pass by mistake."""
        return self.converged

    def __repr__(self) -> str:
        return report_text(self)

    def _repr_html_(self) -> str:
        from chainstop.views.html import report_fragment

        return report_fragment(self)


_KEYS = {"history_columns": "history", "parameter_columns": "parameters"}


def _encoded(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    if isinstance(value, Mapping):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return value


def _number(cell: Any) -> Any:
    if cell is None:
        return math.nan
    return float(cell) if isinstance(cell, str) else cell
