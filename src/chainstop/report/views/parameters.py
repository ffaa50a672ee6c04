"""The per-parameter table, worst first."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from chainstop.errors import SettingError, suggest
from chainstop.errors.arguments import as_list
from chainstop.report.data import ReportData
from chainstop.stats.usual import USUAL_AFACTOR, USUAL_ESS, USUAL_RHAT
from chainstop.wording import number, plain

#: How many of the worst to show, "all", or the names or labels of those wanted.
Show = int | str | Sequence[str]


class Column(NamedTuple):
    """`short` is the heading for a terminal, which leaves out a column that has none."""

    key: str
    heading: str
    short: str | None
    meaning: str
    format: Callable[[float], str] = number


def _decimals(places: int) -> Callable[[float], str]:
    return lambda value: f"{value:z,.{places}f}" if abs(value) < 1e9 else number(value)


COLUMNS = (
    Column("rhat", "R-hat", "R-hat", "rank-normalised split R-hat", _decimals(3)),
    Column("ess_bulk", "bulk ESS", "ESS", "effective sample size for the centre", _decimals(0)),
    Column("ess_tail", "tail ESS", "tail", "the same for the 5% and 95% quantiles", _decimals(0)),
    Column("tau", "τ", "tau", "autocorrelation time in draws, at least 1", _decimals(1)),
    Column("n_over_tau", "N/τ", "N/tau", "the run's length in τ", _decimals(1)),
    Column("mean", "mean", None, "mean of the kept draws; n/a if the tails are too heavy"),
    Column("sd", "sd", None, "standard deviation of the kept draws"),
    Column("mcse_mean", "MCSE", "MCSE", "standard error of the mean", lambda v: number(_two(v))),
    Column("lag1", "lag 1", "lag1", "lag-1 autocorrelation ρ", _decimals(2)),
    Column("inflation", "inflation", "infl", "sample size inflation, (1+ρ)/(1−ρ)", _decimals(1)),
    Column("suggested_burn", "burn-in", "burn", "suggested burn-in, 2τ", _decimals(0)),
    Column("suggested_thin", "thin", "thin", "suggested thinning, τ/2", _decimals(0)),
)


def columns_for(report: ReportData) -> list[Column]:
    """All but the suggested burn-in and thinning, where the report suggests none."""
    suggests = any(report.parameter_columns.get("suggested_burn", ()))
    return [column for column in COLUMNS if suggests or not column.key.startswith("suggested")]


def _two(value: float) -> float:
    return float(f"{value:.2g}")


def worst_first(report: ReportData) -> list[str]:
    """Labels: those that a failing criterion names, then the rest by distance from convergence."""
    labels = report.parameter_columns["label"]
    return [labels[row] for row in _order(report)]


def chosen(names: Sequence[str], show: Show, what: str = "parameter") -> list[int]:
    """The positions that `show` picks among `names`, which are in order of interest."""
    if isinstance(show, Integral) and not isinstance(show, bool) and int(show) >= 0:
        return list(range(len(names)))[: int(show)]
    wanted = as_list(show)
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise SettingError(f"show must be a count, 'all' or some names, not {show!r}.")
    if wanted == ["all"]:
        return list(range(len(names)))
    found: list[int] = []
    for name in wanted:
        packed = name.replace(", ", ",")
        matches = [
            at
            for at, label in enumerate(names)
            if label.replace(", ", ",") == packed or label.startswith(f"{name}[")
        ]
        if not matches:
            raise SettingError(f"show: no {what} {name!r} was judged.{suggest(name, names)}")
        found += matches
    return list(dict.fromkeys(found))


def parameter_rows(report: ReportData, show: Show, columns: Sequence[Column]) -> list[list[str]]:
    """The label and the cells under `columns`, for the parameters that `show` picks."""
    table, order = report.parameter_columns, _order(report)
    if not order:
        return []

    def cells(row: int) -> list[str]:
        value = {key: column[row] for key, column in table.items()}
        shown = {column.key: column.format(value[column.key]) for column in columns}
        shown["mean"] = _mean(value["mean"], value["sd"])
        if value.get("pareto_k", 0) > 0:
            shown |= dict.fromkeys(("mean", "sd", "mcse_mean"), "n/a")
        angle = " (angle)" if value.get("period", 0) > 0 else ""
        return [plain(value["label"]) + angle, *(shown[column.key] for column in columns)]

    return [cells(order[at]) for at in chosen([table["label"][row] for row in order], show)]


def _order(report: ReportData) -> list[int]:
    table = report.parameter_columns
    if not table["label"]:
        return []
    rhat, bulk, tail, length = (
        np.array(table[key], float) for key in ("rhat", "ess_bulk", "ess_tail", "n_over_tau")
    )
    with np.errstate(all="ignore"):
        # Each is 1 at its usual threshold, and falls as 1/N in a healthy run.
        distance = np.fmax.reduce(
            [(rhat - 1) / (USUAL_RHAT - 1), USUAL_ESS / np.fmin(bulk, tail), USUAL_AFACTOR / length]
        )
    distance[np.isnan(distance)] = np.inf
    named = {result.worst for result in report.criteria.values() if not result.passed}
    blamed = np.array([label in named for label in table["label"]])
    return np.lexsort((-distance, ~blamed)).tolist()


def _mean(mean: float, sd: float) -> str:
    """With enough figures to resolve `sd`, which a Julian date needs."""
    if not (math.isfinite(mean) and 0 < sd < abs(mean) / 10):
        return number(mean)
    figures = math.floor(math.log10(abs(mean))) - math.floor(math.log10(sd)) + 2
    return f"{float(f'{mean:.{figures}g}'):,.{max(figures, 10)}g}"
