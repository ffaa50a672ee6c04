"""A report as plain text."""

import math
import re
import textwrap
from collections.abc import Sequence

from chainstop.report.data import CriterionResult, Progress, ReportData, Warmup
from chainstop.report.views.criteria import Row, report_rows
from chainstop.wording import as_keywords, count, listing, number, plain

VERDICTS = {
    "converged": "Converged",
    "needs_more_draws": "Not converged: needs more draws",
    "not_mixing": "Not converged: not mixing",
    "undetermined": "Not converged: undetermined",
}
STOPS = {
    "criteria": "stopped by the criteria",
    "cap": "reached the cap",
    "time": "ran out of time",
    "interrupt": "interrupted",
    "gave_up": "gave up",
}
_INSTEAD = {
    "divergences": "the sampler diverges",
    "transient": "the start is a transient",
    "strays": "stray chains",
    "minus_inf": "the log probability is -inf",
    "angle": "an angle may wrap",
    "axes": "the axes may be out of order",
}
_WIDTH, _MEANING = 80, 22
_CODE = re.compile(r"(\w+ = )?chainstop\.\w+\((?:[^()]|\([^()]*\))*\)|`with .*?:`|--[a-z-]+ \S+")


def shortfall(name: str, result: CriterionResult) -> str:
    """Describe a failing criterion: ``maxRhat is 1.83 at mu[1] (needs < 1.01)``."""
    where = f" at {result.worst}" if result.worst else ""
    needs = f"(needs {result.comparison} {number(result.threshold)})"
    return f"{name} is {number(result.value, result.threshold)}{where} {needs}"


def run_summary(run: ReportData | Progress) -> str:
    """Describe a run: ``4 chains of 1,200 draws, stopped by the criteria``."""
    text = f"{count(run.chains, 'chain')} of {count(run.draws, 'draw')}"
    text += f" after a burn-in of {run.burn:,}" if run.burn else ""
    ended = isinstance(run, ReportData) and run.stopped_by
    return f"{text}, {STOPS[ended]}" if ended else text


def headline(report: ReportData) -> str:
    """The status in words. Where length is not the trouble, it does not ask for more draws."""
    cause = (report.cause or "") if report.status == "needs_more_draws" else ""
    return f"Not converged: {_INSTEAD[cause]}" if cause in _INSTEAD else VERDICTS[report.status]


def title(report: ReportData) -> str:
    return f"{headline(report)} ({run_summary(report)})"


def warmup_text(warmup: Warmup | None) -> str:
    """One sentence on a warm-up whose length was chosen, or else an empty string."""
    if warmup is None:
        return ""
    why = {
        "settled": "once the chains agreed and their tuning had settled",
        "limit": "which is its limit, before the chains had settled",
    }
    return f"Warm-up ended after {count(warmup.draws, 'draw')}, {why[warmup.reason]}."


def unjudged_text(report: ReportData) -> str:
    """What the verdict does not cover, or an empty string if it covers the whole run."""
    if left_out := _left_out(report, most=5):
        return f"Not judged: {left_out}."
    return ""


def _left_out(report: ReportData, most: int) -> str:
    coords = (report.settings or {}).get("coords", {})
    parts = [f"any {dim}s that coords left out" for dim in ("chain", "draw") if dim in coords]
    for name, elements in report.unjudged.items():
        parts.append(name if elements is None else f"{count(elements, 'element')} of {name}")
    return listing(parts, most)


def remarks(report: ReportData) -> list[str]:
    """The paragraphs that follow the headline."""
    paragraphs = report.message, unjudged_text(report), warmup_text(report.warmup)
    return [paragraph for paragraph in paragraphs if paragraph]


def further_warnings(report: ReportData) -> list[str]:
    """The warnings that the message does not already hold."""
    return [warning for warning in report.warnings if warning not in report.message]


def warning_text(report: ReportData) -> str:
    """The verdict for a warning, which has no table to name the criteria in."""
    unmet = [row.name for row in report_rows(report) if row.state in {"FAIL", "waiting"}]
    names = f" Unmet in the report's table: {listing(unmet, 12)}." if unmet else ""
    return f"Not converged ({run_summary(report)}). {report.message}{names}"


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    """Rows in aligned columns, with those numbered in `right` set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{{:{'>' if at in right else '<'}{width}}}" for at, width in enumerate(widths)]
    return ["  ".join(forms).format(*row).rstrip() for row in rows]


def report_text(report: ReportData) -> str:
    """The verdict and what to do next, then the criteria, then the warnings."""
    lines = wrapped(title(report))
    for paragraph in remarks(report):
        lines += wrapped(paragraph)
    if rows := report_rows(report):
        lines += ["", *_with_footnotes(rows)]
    if warnings := further_warnings(report):
        lines += ["", *(line for warning in warnings for line in wrapped(warning, "  ! "))]
    return "\n".join(lines)


def criteria_table(rows: Sequence[Row], *, meanings: bool = True) -> list[str]:
    """The header, and one line for each row."""
    cells = [("criterion", "meaning", "value", "needs", "result", "worst")]
    for row in rows:
        meaning = row.meaning if len(row.meaning) <= _MEANING else ""
        result = f"wait {row.streak}" if row.state == "waiting" and row.streak else row.state
        cells.append((row.name, meaning, row.value, row.needs, result, row.worst))
    shown = cells if meanings else [(name, *rest) for name, _, *rest in cells]
    return [f"  {line}" for line in table(shown, right=[2 if meanings else 1])]


def _with_footnotes(rows: Sequence[Row]) -> list[str]:
    """The table of criteria, with any label or meaning that is too long set whole beneath it."""
    room = _WIDTH - criteria_table(rows)[0].rindex("worst")
    long = dict.fromkeys(row.worst for row in rows if len(row.worst) > max(room, 3))
    marks = {label: f"({at})" for at, label in enumerate(long, start=1)}
    lines = criteria_table([row._replace(worst=marks.get(row.worst, row.worst)) for row in rows])
    notes = [(f"  {mark} ", label) for label, mark in marks.items()]
    notes += [("  ", f"{row.name}: {row.meaning}") for row in rows if len(row.meaning) > _MEANING]
    return lines + [line for bullet, note in notes for line in wrapped(note, bullet)]


def wrapped(text: str, bullet: str = "", width: int = _WIDTH) -> list[str]:
    """Wrap `text`, keeping a call or a flag on one line where it fits, so it can be copied."""
    room = width - len(bullet)

    def glued(code: re.Match[str]) -> str:
        return code[0].replace(" ", "\0") if len(code[0]) < room else code[0]

    lines = textwrap.wrap(
        _CODE.sub(glued, plain(text)),
        width,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def methods_text(report: ReportData) -> str:
    """A paragraph for a paper's methods. Each bound is rounded so that it stays true."""
    ran = f"We ran {count(report.chains, 'chain')} and kept {count(report.draws, 'draw')} from each"
    before = [f"a warm-up of {report.warmup.draws:,} draws"] if report.warmup else []
    before += [f"a discarded burn-in of {report.burn:,}"] if report.burn else []
    tool = f"chainstop {report.plugins.get('chainstop') or ''}".strip()
    tool += f" and its {report.preset} preset" if report.preset else ""
    rule = [f"{k} {c.comparison} {number(c.threshold)}" for k, c in report.criteria.items()]
    outcome = "The run met them all" if report.converged else "The run did not converge by them"
    if report.stopped_by == "criteria" and report.converged:
        outcome = (
            f"They were checked every {report.every:,} draws, and sampling ended once all held"
        )
    sentences = [
        f"{ran}{', after ' if before else ''}{listing(before)}",
        f"Convergence was assessed with {tool}, by the criteria {listing(rule, len(rule))}",
        outcome,
    ]
    # The sentences above have given these already.
    told = {"preset", "criteria", "burn", *report.criteria}
    if others := {k: v for k, v in (report.settings or {}).items() if k not in told}:
        sentences.append(f"The other settings were {as_keywords(others)}")
    if left_out := _left_out(report, most=20):
        sentences.append(f"Convergence was not judged for {left_out}")
    table = report.parameter_columns
    keys = "rhat", "ess_bulk", "ess_tail", "n_over_tau"
    if table["label"] and all(math.isfinite(value) for key in keys for value in table[key]):
        rhat = math.ceil(1000 * max(table["rhat"])) / 1000
        bulk, tail, length = (math.floor(min(table[key])) for key in keys[1:])
        sentences.append(
            f"Over {count(len(table['label']), 'scalar parameter')}, the rank-normalised split "
            f"R-hat was at most {rhat:.3f}, and the bulk and tail effective sample sizes were at "
            f"least {bulk:,} and {tail:,} (Vehtari et al. 2021). The run was at least "
            f"{count(length, 'integrated autocorrelation time')} long"
        )
    if heavy := [
        x for x, k in zip(table["label"], table.get("pareto_k", ()), strict=False) if k > 0
    ]:
        sentences.append(f"The tails of {listing(heavy)} were too heavy for a standard deviation")
    if report.divergences is not None:
        sentences.append(f"It had {count(report.divergences, 'divergent transition')}")
    return plain(f"{'. '.join(sentences)}.")
