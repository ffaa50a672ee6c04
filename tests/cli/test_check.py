import io
import shutil
import sys
from pathlib import Path

import pytest

import chainstop
from chainstop import Report


@pytest.mark.parametrize(
    ("command", "name", "code", "status"),
    [
        ("check", "good", 0, "converged"),
        ("check", "short", 1, "needs_more_draws"),
        ("check", "spoilt", 1, "undetermined"),
        ("replay", "good", 0, "converged"),
        ("replay", "apart", 1, "not_mixing"),
    ],
)
def test_json_is_the_librarys_report_and_the_code_its_verdict(
    cli, saved, command, name, code, status
):
    result = cli(command, saved[name], "--json")
    assert (result.code, result.json["status"], result.err) == (code, status, "")
    assert Report.from_json(result.out) == getattr(chainstop, command)(saved[name])


def test_text_leads_with_the_verdict_and_names_the_fault(cli, saved):
    assert cli("check", saved["good"]).out.startswith("Converged")
    apart = cli("check", saved["apart"]).out
    assert apart.startswith("Not converged: not mixing")
    assert "chain 2" in " ".join(apart.lower().split())
    assert apart.partition("  parameter ")[2].splitlines()[1].startswith("  theta[[bold]]")


def test_show_picks_the_rows(cli, saved):
    def rows(*flags):
        table = cli("check", saved["short"], *flags).out.partition("  parameter ")[2]
        return [line.split()[0] for line in table.splitlines()[1:]]

    assert rows()[5:] == ["The"]
    assert len(rows("--show", "all")) == 7
    assert "theta[é\\x1b[2J]" in rows("--show", "theta")
    assert rows("--show", "theta[b],mu") == ["theta[b]", "mu"]
    assert rows("--show", "0") == []
    cli("check", saved["short"], "--show", "muu").refused("Did you mean 'mu'")


def test_unreadable_input_gets_one_line(cli, saved):
    Path("empty.nc").touch()
    Path("photo.nc").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(200))
    for name in ("missing.nc", "empty.nc", "photo.nc", "nothing*.csv"):
        cli("check", name, "--json").refused(name)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "A command must come first"),
        (["chek"], "Did you mean 'check'"),
        (["."], "chainstop check ."),
        (["check"], "at least one FILE"),
        (["check", ""], "empty name"),
        (["check", "x.nc", "-q"], "-q"),
        (["criteria", "x.nc"], "x.nc"),
        (["watch", "x.h5", "--interval", "0"], "positive number of seconds"),
    ],
)
def test_bad_usage(cli, arguments, words):
    cli(*arguments).refused(words)


@pytest.mark.parametrize("crash", [ZeroDivisionError("oops"), SystemExit(0), MemoryError()])
def test_a_crash_is_no_verdict(cli, saved, monkeypatch, crash):
    def fail(*args, **kwargs):
        raise crash

    monkeypatch.setattr("chainstop.runs.saved.check_draws", fail)
    cli("check", saved["good"]).refused("--debug")
    assert cli("check", saved["good"], saved["short"], "--each").code == 2
    assert "Traceback" in cli("check", saved["good"], "--debug").err


def test_each_gives_one_table_and_the_worst_code(cli, saved, data_dir):
    chains = sorted((data_dir / "cmdstan" / "mix").glob("*.csv"))
    result = cli("check", "--each", saved["good"], *chains, saved["short"])
    total, _, _, *rows = result.out.splitlines()
    assert (result.code, total) == (1, "1 of 3 runs converged.")
    for row, words in zip(rows, ["  converged", "(+1)", "needs more draws"], strict=True):
        assert words in row
    assert cli("replay", "--each", saved["good"]).code == 0

    result = cli("check", "--each", "gone.nc", saved["good"], "--json")
    assert result.code == 2
    assert [entry["converged"] for entry in result.json] == [False, True]
    assert "gone.nc" in result.json[0]["error"]
    assert result.json[1]["files"] == [str(saved["good"])]
    assert len(result.err.splitlines()) == 1


def test_patterns_and_awkward_names(cli, saved):
    shutil.copy(saved["good"], "--run[1].nc")
    assert cli("check", "--", "--run[1].nc").code == 0
    assert cli("check", "*.nc").code == 0


def test_progress_goes_to_standard_error_or_a_log(cli, saved):
    result = cli("check", "--progress", saved["good"], "--json")
    assert result.json["converged"]
    assert "checking good.nc" in result.err
    assert cli("replay", saved["good"], "--progress=run.log").err == ""
    assert "minAfactor" in Path("run.log").read_text()


def test_an_ascii_terminal(cli, saved, monkeypatch):
    monkeypatch.setattr(sys, "stdout", screen := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("check", saved["short"], "--show", "all").err == cli("criteria").err == ""
    assert b"theta[\\xe9\\x1b[2J]" in screen.buffer.getvalue()
    assert b"N/tau" in screen.buffer.getvalue()
