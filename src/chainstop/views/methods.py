"""A report as a paragraph for a paper's methods."""

from __future__ import annotations

import math

from chainstop.report_data import ReportData
from chainstop.wording import count, listing, number, plain


def methods_text(report: ReportData) -> str:
    """State only what the report holds. A bound is rounded to the side on which it stays true."""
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
