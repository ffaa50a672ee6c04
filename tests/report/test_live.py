"""The live status, in a log, on a real pseudo-terminal and in a real notebook."""

import io
import math
import os
import pty
import sys
import threading
from dataclasses import replace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from rich.cells import cell_len
from rich.console import Console
from rich.progress import Progress as Bars

import chainstop
from chainstop.report import CriterionResult
from chainstop.report.views.live import duration, final_panel, open_status, progress_panel

PROGRESS = chainstop.Progress(
    chains=4,
    draws=150,
    burn=0,
    criteria={
        "minAfactor": CriterionResult(52.5, 40, ">=", True, 2, 5, "theta[Choate]"),
        "maxGR": CriterionResult(1.25, 1.01, "<", False, 0, 5, "mu"),
        "maxRhat": CriterionResult(math.nan, 1.01, "<", False, 0, 5, None),
        "minBulkESS": CriterionResult(450, 400, ">=", True, 0, 5, "mu"),
    },
    draws_needed=1200,
    seconds_left=600,
    trouble="Chain 2 is stuck.",
    skipped=frozenset({"maxRhat", "minBulkESS"}),
)
HOSTILE = "<b>$x$[red]\x1b[2J\n" + "漢" * 60


def watch(progress, name="x", **settings):
    monitor = chainstop.Monitor(burn=0, progress=progress, **settings)
    rng = np.random.default_rng(0)
    while not monitor.update({name: rng.normal(size=(4, 50))}):
        pass
    return monitor.report


class Terminal:
    """A pseudo-terminal, with all that was written to it."""

    def __init__(self):
        self._master, slave = pty.openpty()
        self.stream = open(slave, "w", encoding="utf-8")  # noqa: PTH123, SIM115
        self._chunks = []
        self._reader = threading.Thread(target=self._drain)
        self._reader.start()

    def _drain(self):
        try:
            while chunk := os.read(self._master, 65536):
                self._chunks.append(chunk)
        except OSError:  # Linux's way of saying that the other end has closed
            pass
        os.close(self._master)

    def text(self):
        self.stream.close()
        self._reader.join()
        return b"".join(self._chunks).decode().replace("\r\n", "\n")


@pytest.fixture
def terminal(monkeypatch):
    for name, value in {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}.items():
        monkeypatch.setenv(name, value)
    made = Terminal()
    yield made
    made.text()


def test_the_panel_shows_everything():
    assert [line for _, line in progress_panel(PROGRESS, 79)] == [
        "chainstop: 4 chains of 150 draws",
        "  criterion   meaning                 value  needs   result    worst",
        "  minAfactor  length / autocorr time   52.5  >= 40   wait 2/5  theta[Choate]",
        "  maxGR       gap in chains' means     1.25  < 1.01  FAIL      mu",
        "  maxRhat     chains differ (R-hat)          < 1.01  skipped",
        "  minBulkESS  effective draws, bulk     450  >= 400  was pass  mu",
        "  forecast: about 1,200 draws, 10 min left",
        "  ! Chain 2 is stuck.",
    ]


@pytest.mark.parametrize("width", [10, 40, 79])
def test_a_label_can_neither_steer_the_terminal_nor_overflow_it(width):
    result = replace(PROGRESS.criteria["maxGR"], worst=HOSTILE)
    panel = progress_panel(replace(PROGRESS, criteria={"maxGR": result}, trouble=HOSTILE), width)
    assert all(line.isprintable() and cell_len(line) <= width for _, line in panel)


@pytest.mark.parametrize("height", [7, 9, 30])
def test_on_a_short_screen_rows_give_way_to_the_whole_warning(height):
    trouble = f"{'Chain 2 is stuck. ' * 15}Restart it."
    lines = [line for _, line in progress_panel(replace(PROGRESS, trouble=trouble), 79, height)]
    assert len(lines) <= height
    assert lines[-1].endswith("Restart it.")
    assert any("FAIL" in line for line in lines) == (height > 7)


@pytest.mark.parametrize("name", ["saturation_beta", "channel_contribution_in_the_original_scale"])
def test_a_long_label_keeps_its_index(name):
    result = replace(PROGRESS.criteria["maxGR"], worst=f"{name}[2023-01-02, web]")
    panel = progress_panel(replace(PROGRESS, criteria={"maxTailError": result}), 79)
    assert name[:10] in panel[2][1]
    assert panel[2][1].endswith("[2023-01-02, web]")


def test_a_run_ends_with_a_few_lines_however_many_warnings_it_has():
    report = replace(watch(False), warnings=[f"Warning {at}." for at in range(20)])
    lines = [line for _, line in final_panel(report, 79)]
    assert lines[0].startswith("chainstop: Converged")
    assert lines[-1] == "  ! The report has 14 more warnings."
    assert len(lines) <= 12


def test_passing_notes_are_few_and_give_way_to_the_checks(terminal, monkeypatch, clock):
    clock.stop()
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    log = io.StringIO()
    for status in (open_status(None), open_status(log)):
        for _ in range(1000):
            status.note("Warming up", passing=True)
        status.update(replace(PROGRESS, divergences=12))
        status.close(None)
    for text in (terminal.text(), log.getvalue()):
        before, after = text.split("150 draws, 12 divergences", 1)
        assert 1 <= before.count("Warming up") < 100
        assert "Warming up" not in after


def test_a_note_shows_before_any_check_and_stays(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    log = io.StringIO()
    for status in (open_status(None), open_status(log)):
        status.note("Warming up")
        status.update(PROGRESS)
        status.close(None)
    assert terminal.text().count("Warming up") == 3
    assert log.getvalue().splitlines()[0].endswith("chainstop: Warming up")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.1, "1 s"), (89, "89 s"), (600, "10 min"), (9e3, "2.5 h"), (9e5, "10 days")],
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_off_unless_asked_for_away_from_a_terminal(capsys):
    watch(None)
    watch(False)
    assert capsys.readouterr() == ("", "")
    watch(True)
    out, err = capsys.readouterr()
    assert (out, "\x1b" in err) == ("", False)
    assert "Converged" in err.splitlines()[-1]


def test_a_log_has_the_first_and_last_checks_and_few_between(tmp_path, clock):
    clock.stop()
    path = tmp_path / "run.log"
    path.write_text("earlier\n")
    report = watch(path, HOSTILE, min_draws=20_000)
    earlier, first, *between, last, verdict = path.read_text(encoding="utf-8").splitlines()
    assert earlier == "earlier"
    assert "4 chains of 50 draws" in first
    assert "4 chains of 20,000 draws" in last
    assert "Converged (4 chains of 20,000 draws" in verdict
    assert 5 < len(between) < 40
    assert all(line.isprintable() for line in (first, *between, last, verdict))
    assert all(name in last for name in report.criteria)


def test_a_log_line_is_flushed_whole_and_the_file_left_open(tmp_path):
    path = tmp_path / "run.log"
    with path.open("w", encoding="ascii") as log:
        status = open_status(log)
        status.update(replace(PROGRESS, trouble="τ grows."))
        [line] = path.read_text().splitlines()
        status.close(None)
        assert not log.closed
    assert "minAfactor 52.5 at theta[Choate] (needs >= 40, streak 2/5)" in line
    assert "maxRhat skipped" in line
    assert line.endswith("about 1,200 draws, 10 min left | ? grows.")


def test_new_trouble_is_logged_at_once():
    log = io.StringIO()
    status = open_status(log)
    status.update(replace(PROGRESS, trouble=None))
    status.update(replace(PROGRESS, draws=151))
    assert "stuck" in log.getvalue()


def test_a_log_that_fails_does_not_end_the_run():
    log = io.StringIO()
    log.close()
    report = watch(log)
    assert report.converged
    assert any("live status failed" in text for text in report.warnings)


def test_a_terminal_is_left_as_it_was_found(terminal, monkeypatch, clock):
    clock.stop()
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    threads = threading.active_count()
    status = open_status(None)
    for _ in range(1000):
        status.update(PROGRESS)
    assert threading.active_count() == threads
    print("mine [red]", file=terminal.stream)
    status.close(None)
    assert "write" not in vars(terminal.stream)
    text = terminal.text()
    assert 3 <= text.count("theta[Choate]") < 100
    assert "mine [red]\x1b[J\n" in text
    assert "\x1b[?25l" not in text
    assert text.count("\x1b7") == text.count("\x1b8")


def test_an_abandoned_monitor_clears_its_panel(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    status = open_status(None)
    status.update(PROGRESS)
    del status
    assert "write" not in vars(terminal.stream)
    assert terminal.text().endswith("\x1b[J")


def test_a_dumb_terminal_gets_plain_lines(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal.stream)
    monkeypatch.setenv("TERM", "dumb")
    watch(True)
    text = terminal.text()
    assert "Converged" in text
    assert "\x1b" not in text


def test_the_panel_is_drawn_under_a_samplers_bars(terminal):
    with Bars(console=Console(file=terminal.stream), auto_refresh=False) as bars:
        bars.add_task("sampling")
        status = open_status(None, beside=bars)
        status.update(PROGRESS)
    status.close(None)
    live, _, left = terminal.text().rpartition("sampling")
    assert "theta[Choate]" in live.partition("sampling")[2]
    assert left.count("theta[Choate]") == 1


@pytest.mark.parametrize(("cap", "left_standing"), [(None, True), (50, False)])
@pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
def test_the_time_left_on_pymcs_bars_is_explained(terminal, cap, left_standing):
    with Bars(console=Console(file=terminal.stream), auto_refresh=False) as bars:
        bars.add_task("sampling")
        status = open_status(None, beside=bars)
        status.update(PROGRESS)
    status.close(watch(False, max_draws=cap, criteria=["minAfactor"]))
    live, _, left = terminal.text().rpartition("sampling")
    caption = "count to the cap"
    assert caption in live
    assert (caption in left) == left_standing


NOTEBOOK = """
import chainstop, pymc as pm
with pm.Model():
    pm.Deterministic("<b>", 0 * pm.Normal("x"))
    stop = chainstop.Stop(criteria=["minAfactor"], minAfactor=1e9)
    idata = pm.sample(150, tune=50, chains=2, cores=1, callback=stop, step=pm.Metropolis())
"""


SHOWN = [
    "stop",
    "chainstop.plots.tau(stop)",
    "figure = chainstop.plots.trace(stop)",
    "import matplotlib.pyplot as plt; chainstop.plots.rank(stop, ax=plt.gca())",
    "chainstop.plots.history(stop); chainstop.plots.ess(stop)",
    "chainstop.plots.page(stop, 'page.html', show=0)",
]


@pytest.mark.slow
def test_in_a_notebook_beside_pymcs_bars(tmp_path):
    # rich draws no bars without ipywidgets, and the status must not need it.
    without_widgets = "import sys; sys.modules['ipywidgets'] = None" + NOTEBOOK
    cells = [nbformat.v4.new_code_cell(source) for source in (NOTEBOOK, without_widgets)]
    notebook = nbformat.v4.new_notebook(cells=[*cells, *map(nbformat.v4.new_code_cell, SHOWN)])
    NotebookClient(notebook, timeout=600, startup_timeout=300, kernel_name="python3").execute(
        cwd=tmp_path
    )
    for cell in notebook.cells[:2]:
        shown = [output["data"] for output in cell.outputs if "data" in output]
        [panel] = [data for data in shown if "chainstop: Not converged" in data["text/plain"]]
        assert "2 chains of 150 draws, reached the cap" in panel["text/plain"]
        assert "constant: &lt;b&gt;" in panel["text/html"]
        assert "monospace" in panel["text/html"]
        errors = "".join(output.get("text", "") for output in cell.outputs)
        assert errors.count("ConvergenceWarning") == 1
    first = notebook.cells[0].outputs
    assert any("widget-view" in kind for output in first for kind in output.get("data", ()))

    after = [[output["data"] for output in cell.outputs] for cell in notebook.cells[2:]]
    [stop], *figures, [written] = after
    assert "cs-verdict" in stop["text/html"]
    assert [sum("image/png" in data for data in cell) for cell in figures] == [1, 1, 1, 2]
    assert list(written) == ["text/plain"]
    assert written["text/plain"].endswith("page.html>")
    assert len(written["text/plain"]) < 300
