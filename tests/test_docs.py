"""The Python in the README and the manual runs, and their links and references are whole."""

import random
import re
import sys
from dataclasses import fields
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import chainstop
from chainstop.rule.presets import PRESETS
from chainstop.settings.keywords import SETTINGS

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for pattern in ("README.md", "CONTRIBUTING.md", "docs/**/*.md", "plugins/*/README.md")
    for page in sorted(ROOT.glob(pattern))
]
#: These start threads, or leave them.
LAST = {"README.md", "checkpoints.md", "numpyro.md", "performance.md", "sample.md", "warmup.md"}
#: These need more to be installed, and are run by the tests that have it.
ELSEWHERE = {"docs/libraries.md", "plugins/chainstop-stan/README.md"}


def name(page):
    return page.relative_to(ROOT).as_posix()


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", text(page), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name(page), marks=[pytest.mark.order_last] * (page.name in LAST))
        for page in PAGES
        if python_blocks(page) and name(page) not in ELSEWHERE
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_the_code_runs(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    module = ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in python_blocks(page):
        recwarn.clear()
        exec(compile(block, str(page), "exec"), vars(module))
        warned = [w for w in recwarn if w.category is chainstop.ConvergenceWarning]
        assert bool(warned) == ("# warns" in block), (block, [str(w.message) for w in warned])


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", text(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), (target, anchor)


def test_the_readme_lists_every_page():
    assert not [page for page in ROOT.glob("docs/*.md") if name(page) not in text("README.md")]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"(?m)^.*python -m nox$", text("README.md"))
    assert command in text(".ci/run")


def test_the_rules_page_and_its_file_of_numbers_have_the_same_order():
    sections = re.findall(r"(?m)^# ---- (.*)", text("src/chainstop/rule/defaults.py"))
    headings = re.findall(r"(?m)^## (.*)", text("docs/rule.md"))
    assert len(sections) > 5
    assert headings[: len(sections)] == sections


def test_the_rules_page_gives_the_default_thresholds_and_streaks():
    rows = re.findall(r"(?m)^\| (`m[ai].*?`) \|.*?\| ([\d.]+) \| (\d) \|", text("docs/rule.md"))
    documented = {
        name: (float(threshold), int(streak))
        for names, threshold, streak in rows
        for name in re.findall(r"\w+", names)
    }
    criteria = chainstop.check(chainstop.testing.ar1()).criteria
    assert list(documented.items()) == [
        (n, (c.threshold, c.consecutive)) for n, c in criteria.items()
    ]


def test_the_references_are_complete():
    assert not [n for n in SETTINGS if f"`{n}`" not in text("docs/settings.md")]
    assert not [n for n in PRESETS if f'`"{n}"`' not in text("docs/settings.md")]
    attributes = [field.name for field in fields(chainstop.Report) if "_columns" not in field.name]
    assert not [n for n in attributes if f"`{n}" not in text("docs/report.md")]
