import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from chains import ar1
from playwright.sync_api import sync_playwright

import chainstop
from chainstop import ChainstopError, plots
from chainstop.report.views.criteria import report_rows

pytestmark = pytest.mark.slow
HOSTILE = [
    "<script>window.hacked=1</script>",
    '"><img src=x onerror="window.hacked=1">',
    "$x_$",
    "[bold]&amp;\\(y\\)",
    "long" * 40,
]
TITLE = "</title><script>window.hacked=1</script>"
#: Chromium otherwise calls home as it starts.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def draws():
    named = {name: ar1(4, 400, seed=seed) for seed, name in enumerate(HOSTILE)}
    named[HOSTILE[1]][2] += 5
    return {**named, "jd": 2_458_849.5 + 1e-3 * ar1(4, 400, (6,), phi=0)}


@pytest.fixture(scope="module")
def page_file(draws, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "page.html"
    open_before = plt.get_fignums()
    assert plots.page(draws, path, title=TITLE, show=2) == path.read_text(encoding="utf-8")
    assert plt.get_fignums() == open_before
    return path


@pytest.fixture(scope="module")
def browser(program):
    chromium = program("chromium", "chromium-browser")
    with sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield started
        started.close()


@pytest.fixture
def tab(browser):
    with browser.new_context(offline=True) as context:
        context.set_default_timeout(120_000)
        yield context.new_page()


def style(tab, selector, name):
    return tab.locator(selector).first.evaluate(f"e => getComputedStyle(e).{name}")


def brightness(colour):
    return np.mean([float(part) for part in colour.partition("(")[2].rstrip(")").split(",")[:3]])


def test_the_page_is_whole_offline_and_names_stay_text(tab, page_file, draws):
    fetched, complaints = [], []
    tab.on("request", lambda request: fetched.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))
    tab.goto(page_file.as_uri())
    assert [url for url in fetched if not url.startswith("data:")] == [page_file.as_uri()]
    assert not complaints
    assert tab.locator("script").count() == 0
    assert tab.title() == f"Not converged: not mixing · {TITLE}"

    report = chainstop.check(draws)
    assert report.message in tab.locator(".cs-verdict").inner_text()
    marks = tab.locator(".cs-mark").all_inner_texts()
    assert marks == [row.state for row in report_rows(report)]
    assert {"pass", "FAIL"} <= set(marks)
    tab.get_by_text("All 11 parameters").click()
    names = tab.locator("details .cs-name").all_inner_texts()
    assert names[0] == HOSTILE[1]
    assert sorted(names) == sorted(report.parameters.index)
    assert "2,458,849.5" in tab.locator("details table").inner_text()

    images = tab.locator("img").evaluate_all("all => all.map(i => [i.alt, i.naturalWidth])")
    assert len(images) == 1 + len(report.criteria) + 4 * 2 + 3
    assert all(width > 500 for _, width in images)
    assert f"Traces, {HOSTILE[1]}" in dict(images)


@pytest.mark.parametrize(("width", "columns"), [(320, 1), (1280, 3)])
def test_the_page_fits_the_screen(tab, page_file, width, columns):
    tab.set_viewport_size({"width": width, "height": 700})
    tab.goto(page_file.as_uri())
    tab.get_by_text("All 11 parameters").click()
    assert tab.evaluate("document.documentElement.scrollWidth") <= width
    boxes = [image.bounding_box() for image in tab.locator("img").all()]
    assert len({box["x"] for box in boxes}) == columns
    assert min(box["width"] for box in boxes) > 270
    mark = tab.locator(".cs-mark").first.bounding_box()
    assert mark["x"] + mark["width"] < width
    assert boxes[0]["y"] < mark["y"], "a picture comes before the tables"
    assert tab.locator("img").first.get_attribute("alt") == f"Traces, {HOSTILE[1]}"
    worst = tab.get_by_role("region", name="Criteria").get_by_text(HOSTILE[1]).first.bounding_box()
    assert worst["x"] + worst["width"] <= width


@pytest.mark.parametrize(("scheme", "sign"), [("light", 1), ("dark", -1)])
def test_the_page_follows_the_colour_scheme(tab, page_file, scheme, sign):
    tab.emulate_media(color_scheme=scheme)
    tab.goto(page_file.as_uri())
    ground, ink = style(tab, "body", "backgroundColor"), style(tab, "td", "color")
    assert sign * (brightness(ground) - brightness(ink)) > 180


def test_a_notebook_keeps_its_own_styles_and_lends_its_colour(tab, draws):
    host = '<body style="color: rgb(230, 230, 230)"><table><tr><td id="host">1</table><p>text</p>'
    everything = """all => all.map(element => {
        const style = getComputedStyle(element);
        return [...style].map(name => style.getPropertyValue(name));
    })"""
    tab.set_content(host)
    before = tab.locator("#host, body > p").evaluate_all(everything)
    tab.set_content(host + chainstop.check(draws, var_names=HOSTILE)._repr_html_())
    assert tab.locator("#host, body > p").evaluate_all(everything) == before
    assert style(tab, ".chainstop td", "color") == "rgb(230, 230, 230)"
    assert set(HOSTILE) <= set(tab.locator(".cs-name").all_inner_texts())
    assert tab.evaluate("window.hacked") is None
    assert tab.locator("img, script").count() == 0


def test_notebook_maths_finds_no_delimiters(draws):
    fragment = chainstop.check(draws)._repr_html_()
    assert "mathjax_ignore" in fragment
    assert "$x" not in fragment
    assert "\\(" not in fragment


def test_a_stored_report_renders_alike(draws):
    report = chainstop.check(draws)
    assert chainstop.Report.from_json(report.to_json())._repr_html_() == report._repr_html_()
    assert "8 of 11, worst first" in report._repr_html_()


@pytest.mark.parametrize("x", [ar1(2, 2), ar1(2, 2)[:, :0], np.full((2, 60), np.nan)])
def test_a_run_with_nothing_to_judge_has_a_page(x):
    assert "Not converged: undetermined" in plots.page(x, criteria=["maxGR"], show=1)


def test_the_page_leads_with_what_explains_the_verdict(data_dir, monkeypatch):
    monkeypatch.setattr(plt.Figure, "savefig", lambda *_, **__: None)  # only the order matters

    def first(data, **settings):
        return re.search(r'<img alt="([^",]*)', plots.page(data, show=1, **settings))[1]

    funnel = data_dir / "netcdf" / "pymc4_2022_centered_eight.nc"
    assert first(funnel, criteria=["minTailESS"]) == "Divergences"
    x = ar1(4, 300, phi=0.5)
    assert first(x, criteria=["minBulkESS"], minBulkESS=2000) == "Effective sample size"
    assert first(x, criteria=["minAfactor"], minAfactor=500) == "Autocorrelation time"
    assert first(x * [[1], [1], [1], [6]], criteria=["maxRhat"]) == "Ranks"


def test_a_page_is_a_string_that_displays_briefly(tab):
    page = plots.page(ar1(2, 60), title=TITLE, criteria=["maxGR"], show=0)
    assert isinstance(page, str)
    assert f"{page}".startswith("<!DOCTYPE html>")
    assert len(repr(page)) < 50
    assert type(pickle.loads(pickle.dumps(page))) is str
    tab.set_content(page._repr_html_())
    assert tab.frame_locator("iframe").locator("h1").inner_text() == TITLE


def test_the_page_never_replaces_draws(tmp_path):
    path = tmp_path / "chain.npy"
    np.save(path, ar1(2, 60))
    for data in (path, ar1(2, 60)):
        with pytest.raises(ChainstopError, match="not be overwritten"):
            plots.page(data, path)
    assert np.load(path).shape == (2, 60)
