"""A report as HTML: a fragment for notebooks, and a page that needs no other file."""

import base64
from collections.abc import Collection, Iterable, Sequence
from html import escape
from importlib import resources
from typing import NamedTuple

from chainstop.report.data import ReportData
from chainstop.report.views.criteria import report_rows
from chainstop.report.views.parameters import Show, columns_for, parameter_rows
from chainstop.report.views.text import further_warnings, headline, remarks, run_summary
from chainstop.wording import plain

_FEW = 8
#: A browser lays out a table of this many rows without a pause.
_MOST_ROWS = 2000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Gallery(NamedTuple):
    """One section of plots: PNG images, each with the text that stands for it."""

    heading: str
    explanation: str
    images: Sequence[tuple[str, bytes]]


def report_fragment(report: ReportData) -> str:
    """The verdict, the criteria and the worst parameters, styled without touching the host page."""
    parts = [*_verdict(report), *_criteria(report), *_parameters(report, _FEW)]
    if len(report.parameter_columns["label"]) > _FEW:
        parts.append('<p class="cs-aside"><code>report.parameters</code> holds them all.</p>')
    return f"<style>{_styles('report')}</style>\n{_scoped('div', report, parts)}"


def report_page(report: ReportData, title: str, galleries: Sequence[Gallery], show: Show) -> str:
    """A whole document, with no script and nothing to fetch. The first gallery leads."""
    parts = [
        f"<h1>{_text(title)}</h1>",
        *_verdict(report),
        *(_gallery(gallery, leads=True) for gallery in galleries[:1]),
        *_criteria(report),
        *_parameters(report, max(show, _FEW) if isinstance(show, int) else show),
        *_reference(report),
        *map(_gallery, galleries[1:]),
    ]
    made_by = ", ".join(
        f"{name} {version or ''}".strip() for name, version in report.plugins.items()
    )
    preset = f" with the {report.preset} preset" if report.preset else ""
    footer = f"Checked every {report.every:,} draws{preset} by {made_by}."
    parts.append(f'<footer class="cs-aside">{_text(footer)}</footer>')
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{headline(report)} · {escape(plain(title))}</title>
<link rel="icon" href="data:,">
<style>{_styles("report")}{_styles("page")}</style>
</head>
<body>{_scoped("main", report, parts)}</body>
</html>
"""


def _gallery(gallery: Gallery, *, leads: bool = False) -> str:
    images = "".join(
        f'<img alt="{escape(plain(alt))}" '
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        for alt, png in gallery.images
    )
    words = f'<p class="cs-aside">{_text(gallery.explanation)}</p>'
    panels = f'<div class="cs-panels">{images}</div>'
    # The leading picture comes before its words, to be on a phone's first screen.
    return f"{panels}\n{words}" if leads else f"{_heading(gallery.heading)}\n{words}\n{panels}"


def _styles(name: str) -> str:
    return (
        resources.files("chainstop.report.views")
        .joinpath(f"{name}.css")
        .read_text(encoding="utf-8")
    )


def _text(text: object) -> str:
    # Notebooks typeset what lies between two delimiters, unless an element comes between them.
    safe = escape(plain(text))
    return safe.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _scoped(tag: str, report: ReportData, parts: Iterable[str]) -> str:
    classes = f"chainstop cs-{escape(report.status)} tex2jax_ignore mathjax_ignore"
    return "\n".join([f'<{tag} class="{classes}">', *parts, f"</{tag}>"])


def _heading(text: str, style: str = "cs-heading") -> str:
    # A real <h2> in a cell's output would enter the notebook's table of contents.
    return f'<div class="{style}" role="heading" aria-level="2">{_text(text)}</div>'


def _verdict(report: ReportData) -> list[str]:
    warnings = "".join(f"<li>{_text(w)}</li>" for w in further_warnings(report))
    return [
        '<div class="cs-verdict">',
        _heading(headline(report), "cs-headline"),
        f'<p class="cs-aside">{_text(run_summary(report))}</p>',
        *(f"<p>{_text(text)}</p>" for text in remarks(report)),
        "</div>",
        f'<ul class="cs-warnings" aria-label="Warnings">{warnings}</ul>' if warnings else "",
    ]


def _criteria(report: ReportData) -> list[str]:
    # The result comes second, so that a phone shows it without scrolling.
    header = ["criterion", "result", "worst", "value", "needs", "streak", "meaning"]
    rows = [
        [
            _text(row.name),
            f'<span class="cs-mark cs-{row.state.lower()}">{row.state}</span>',
            *map(_text, (row.worst, row.value, row.needs, row.streak, row.meaning)),
        ]
        for row in report_rows(report)
    ]
    return [_heading("Criteria"), _table("Criteria", header, rows, {0, 1, 2, 6})] if rows else []


def _parameters(report: ReportData, show: Show) -> list[str]:
    total = len(report.parameter_columns["label"])
    shown, table = _parameter_table(report, show)
    which = "worst first" if shown == total else f"{shown:,} of {total:,}, worst first"
    return [_heading(f"Parameters ({which})"), table] if shown else []


def _reference(report: ReportData) -> list[str]:
    """The whole table and the key to its columns, folded away."""
    total, folded = len(report.parameter_columns["label"]), {}
    if total > _FEW:
        which = f"All {total:,}" if total <= _MOST_ROWS else f"The worst {_MOST_ROWS:,}"
        folded[f"{which} parameters"] = _parameter_table(report, _MOST_ROWS)[1]
    if total:
        key = "".join(f"<li><b>{c.heading}</b>: {c.meaning}</li>" for c in columns_for(report))
        folded["What the columns mean"] = f"<ul>{key}</ul>"
    return [f"<details><summary>{name}</summary>{body}</details>" for name, body in folded.items()]


def _parameter_table(report: ReportData, show: Show) -> tuple[int, str]:
    """The number of parameters that `show` picks, and their table."""
    columns = columns_for(report)
    header = ["parameter", *(f'<span title="{c.meaning}">{c.heading}</span>' for c in columns)]
    rows = [[_text(cell) for cell in row] for row in parameter_rows(report, show, columns)]
    return len(rows), _table("Parameters", header, rows, {0})


def _table(
    name: str, header: Sequence[str], rows: Iterable[Sequence[str]], left: Collection[int]
) -> str:
    """A table of cells that are already markup. It scrolls by itself where it is too wide."""

    def cell(tag: str, at: int, markup: str) -> str:
        style = ' class="cs-text"' if at in left else ""
        return f"<{tag}{style}>{markup}</{tag}>"

    head = "".join(cell("th", at, markup) for at, markup in enumerate(header))
    body = "".join(
        "<tr>"
        + cell("th", 0, f'<span class="cs-name">{first}</span>')
        + "".join(cell("td", at, markup) for at, markup in enumerate(rest, start=1))
        + "</tr>"
        for first, *rest in rows
    )
    return (
        f'<div class="cs-scroll" role="region" aria-label="{name}" tabindex="0">'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )
