"""The verdict on a run, as users get it and as it is stored."""

from __future__ import annotations

import json
import math
import re
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from chainstop.draws.convert import REPORT_ATTR
from chainstop.draws.idata import posterior_of
from chainstop.errors import InputError, describe
from chainstop.report.data import Cause, CriterionResult, Progress, ReportData, settings_from_json
from chainstop.report.data import StoppedBy as StoppedBy
from chainstop.report.data import Warmup as Warmup
from chainstop.report.views.html import report_fragment
from chainstop.report.views.text import methods_text, report_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

__all__ = ["CriterionResult", "Progress", "Report"]

#: The version of the JSON form. Raising it needs a migration in `Report.from_json`.
SCHEMA = 1

#: The fields whose keys in the JSON differ from their names.
_KEYS = {"history_columns": "history", "parameter_columns": "parameters"}
#: Version 0.1 stored no cause, so it is recovered from the way that those messages begin. Each
#: pattern is a whole phrase, which a variable's name cannot match by chance.
_OLD_MESSAGES: dict[Cause, str] = {
    "too_few": "No check ran: .* is too few to judge",
    "divergences": r"The run has [\d,]+ divergences? in ",
    "energy": "E-BFMI is ",
    "transient": "The first .* draws are a transient",
    "modes": "(Chain|Walker|The chain).* sits? in different places ",
    "spreads": "(Chain|Walker).* have different spreads in ",
    "strays": "(Chain|Walker).* (is|are) stranded ",
    "angle": "The draws of .* as an angle does ",
    "drift": "(The autocorrelation time|τ) of .* grows in step with the run ",
    "runaway": ".* is running away: ",
    "frozen": "(Chain|Walker).* (is|are) frozen: ",
    "never_moved": "The free variable .* never moved ",
    "minus_inf": "The log probability is -inf ",
    "not_finite": "There is NaN or infinity ",
    "identical": "(Chain|Walker).* are identical, ",
    "axes": r".* must be \(chain, draw, ",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report(ReportData):
    """Whether a run converged, and why. `ReportData` describes its fields."""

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

    def methods(self) -> str:
        """A paragraph for a paper's methods: the run, how it was judged and what was found."""
        return methods_text(self)

    def to_json(self) -> str:
        """Strict JSON: NaN is null, and the infinities are "Infinity" and "-Infinity"."""
        stored: dict[str, Any] = {"schema": SCHEMA, "converged": self.converged}
        stored |= {_KEYS.get(f.name, f.name): getattr(self, f.name) for f in fields(self)}
        if not self.meanings:
            del stored["meanings"]
        strict = {"NaN": None, "Infinity": "Infinity", "-Infinity": "-Infinity"}
        text = json.dumps(stored, default=_as_object)
        return json.dumps(json.loads(text, parse_constant=strict.get))

    @classmethod
    def from_json(cls, text: str | bytes) -> Report:
        """Read what `to_json` wrote, in this release or an earlier one."""
        try:
            stored = json.loads(text)
            schema = stored["schema"]
            if schema <= SCHEMA:
                stored = _upgraded(stored)
                values = {f.name: stored[_KEYS.get(f.name, f.name)] for f in fields(cls)}
                values["criteria"] = {
                    name: CriterionResult(**{**result, "value": _number(result["value"])})
                    for name, result in values["criteria"].items()
                }
                values["warmup"] = values["warmup"] and Warmup(**values["warmup"])
                values["settings"] = settings_from_json(values["settings"])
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
        return report_fragment(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_upgraded(state))


class ShowsReport:
    """Holds a run's ``idata`` and ``report``, and displays as the report."""

    if TYPE_CHECKING:

        @property
        def idata(self) -> Any: ...
        @property
        def report(self) -> Report: ...

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def _as_object(value: Any) -> dict[str, Any]:
    if isinstance(value, slice):
        return {"start": value.start, "stop": value.stop, "step": value.step}
    return asdict(value)


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that an earlier release did not store, in JSON or in a pickle."""
    stored = {"meanings": None, "warmup": None, "settings": None, "unjudged": {}, **stored}
    if "divergences" not in stored:
        counts = re.findall(r"(?m)^([\d,]+) divergences? in ", "\n".join(stored["warnings"]))
        stored["divergences"] = int(counts[0].replace(",", "")) if counts else None
    if "cause" not in stored:
        found = (cause for cause, old in _OLD_MESSAGES.items() if re.match(old, stored["message"]))
        other = "short" if stored["status"] == "needs_more_draws" else None
        stored["cause"] = None if stored["status"] == "converged" else next(found, other)
    return stored


def _number(cell: Any) -> Any:
    if cell is None:
        return math.nan
    return float(cell) if isinstance(cell, str) else cell
