"""What is refused, what a failed write costs, and what a finished checkpoint returns."""

import json
import resource
import shutil
import signal
from contextlib import contextmanager

import h5py
import pymc as pm
import pytest
import xarray as xr
from checkpoint_cases import (
    RULE,
    STOP,
    assert_same_run,
    contents,
    files,
    groups_of,
    job,
    line,
    rows,
)
from events import HUNG
from pymc_cases import NEVER, TUNE, Case, Exact, convergence_warnings, exact_case

import chainstop
from chainstop.checkpoint.folder import Folder
from chainstop.checkpoint.format import HEAD, ROWS
from chainstop.cli import main
from chainstop.errors import InputError


def never_called(trace, draw):
    raise AssertionError("it sampled")


@pytest.fixture(scope="module")
def finished(exact, tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "made" / "fit.ckpt"
    return path, line(exact, path)


@pytest.fixture
def done(finished, path):
    return shutil.copytree(finished[0], path)


def test_a_finished_run_is_returned_as_it_was(nuts, path, monkeypatch):
    first = line(nuts, path, burn=20)
    before = files(path)
    monkeypatch.setattr(pm.NUTS, "step", None)
    again = line(nuts, path, burn=20)
    assert type(again) is type(first)
    assert list(groups_of(again)) == list(groups_of(first))
    for name, group in groups_of(first).items():
        xr.testing.assert_identical(groups_of(again)[name], group)
    assert files(path) == before
    stored = chainstop.check(path, **RULE)
    assert (stored.converged, stored.draws) == (True, first["posterior"].sizes["draw"])


def test_a_run_that_ended_at_its_cap_warns_each_time(exact, path):
    with convergence_warnings() as warned:
        first = line(exact, path, draws=50)
        assert_same_run(line(exact, path, draws=50, callback=never_called), first)
    assert len(warned) == 2


def test_a_stricter_rule_goes_on_from_a_finished_run(exact, done):
    idata = line(exact, done, consecutive=5)
    assert_same_run(idata, line(exact, None, consecutive=5))
    assert chainstop.check(done).draws == 200


def test_a_changed_criterion_of_the_same_name_is_not_taken_as_passed(exact, path):
    def rule(value):
        criterion = chainstop.Criterion("own", lambda stats: value, below=1, consecutive=1)
        return {"criteria": [criterion], "minAfactor": None, "consecutive": None, "draws": 80}

    assert chainstop.Report.from_idata(line(exact, path, **rule(0.0))).converged
    with convergence_warnings():
        assert not chainstop.Report.from_idata(line(exact, path, **rule(2.0))).converged


def test_another_run_is_refused_and_left_alone(exact, done):
    with pm.Model() as model:
        pm.Normal("x", 0, 2)
        wider = Case(model, Exact(model.value_vars))

    class Other(Exact):
        pass

    before = files(done)
    for case, options, cause in [
        (wider, {}, "another model, or other data. The log density of x is not"),
        (exact, {"chains": 2}, "It has 4 chains, not 2"),
        (exact, {"var_names": ["x"]}, "It has var_names=None"),
        (exact_case(Other), {"consecutive": 5}, r"other step methods: Exact\(x\), not Other\(x\)"),
    ]:
        with pytest.raises(InputError, match=cause), convergence_warnings():
            line(case, done, **options)
    assert files(done) == before


def test_arguments_that_come_too_late_are_named(exact, done, caplog):
    line(exact, done, tune=99, callback=never_called)
    assert f"were sampled with tune={TUNE}," in caplog.text


def test_a_path_that_holds_anything_else_is_left_alone(exact, tmp_path):
    (file := tmp_path / "fit.nc").write_text("a year's work")
    with pytest.raises(InputError, match=r"fit.nc: This is a file.*resume="):
        line(exact, file)
    with pytest.raises(InputError, match="holds other files"):
        line(exact, tmp_path)
    with pytest.raises(InputError, match=r"cannot be written \(not a directory\)"):
        line(exact, file / "below")
    assert files(tmp_path) == {"fit.nc": b"a year's work"}


def test_a_newer_or_damaged_checkpoint_is_not_written_over(exact, done):
    with h5py.File(done / HEAD, "r+") as head:
        head.attrs["chainstop_checkpoint"] = 3
    for cause, damage in [
        ("format version 3.*Upgrade", lambda: None),
        ("truncated or damaged", lambda: (done / HEAD).write_bytes(b"lost")),
        ("is missing", (done / HEAD).unlink),
    ]:
        damage()
        before = files(done)
        with pytest.raises(InputError, match=cause):
            line(exact, done)
        assert files(done) == before


def test_a_second_writer_is_turned_away(exact, finished, path):
    other, refusals = exact_case(), []

    def intrude(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, TUNE + 10):
            with pytest.raises(InputError, match="Another run is writing") as caught:
                line(other, path)
            refusals.append(caught)

    assert_same_run(line(exact, path, callback=intrude, checkpoint_every=0.01), finished[1])
    assert len(refusals) == 1


@contextmanager
def quota():
    """Yields a function that sets the size past which the system refuses to write a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    try:
        yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size or before[0], before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("freed", [False, True])
def test_a_full_disk_costs_no_draws(exact, finished, path, freed, often):
    def fill(trace, draw):
        if draw.chain == 0 and draw.draw_idx in (TUNE + 20, TUNE + 100 * freed):
            limit(2000 if draw.draw_idx == TUNE + 20 else None)

    with pytest.warns(UserWarning, match="could not be") as caught, quota() as limit:
        idata = line(exact, path, callback=fill)
    assert_same_run(idata, finished[1])
    assert "(file too large). It still holds" in str(caught[0].message)
    assert len(caught) == (1 if freed else 2)
    notes = chainstop.Report.from_idata(idata).warnings
    assert any("could not be completed" in note for note in notes) != freed
    assert (rows(path) >= TUNE + STOP) == freed
    assert not (path / "chainstop.tmp").exists()
    assert_same_run(line(exact, path), finished[1])


def test_a_long_run_keeps_three_files_and_writes_each_draw_once(exact, path, often, monkeypatch):
    written, write = [], Folder.write

    def counted(folder, head, rows):
        rows = list(rows)
        written.append(sum(records.nbytes for _, records in rows))
        write(folder, head, rows)
        assert len(list(path.iterdir())) <= 3

    monkeypatch.setattr(Folder, "write", counted)
    line(exact, path, min_draws=1000, every=10)
    assert len(written) > 100
    assert sum(written) == (path / ROWS).stat().st_size
    assert max(written) <= 4 * 50 * contents(path).record.itemsize


def test_watch_follows_a_run_to_its_end(path, capsys):
    slow = exact_case(seconds=0.001)
    flags = ["--criteria", "minAfactor", "--min-afactor", "1e9", "--interval", "0.05", "--json"]

    def run():
        with convergence_warnings():
            line(slow, path, **NEVER, draws=100, checkpoint_every=0.1)

    with job(run), convergence_warnings():
        code = main(["watch", str(path), *flags, f"--idle={HUNG}"])
    report = json.loads(capsys.readouterr().out)
    assert (code, report["draws"], report["stopped_by"]) == (1, 100, "cap")
    assert not any("did not change" in note for note in report["warnings"])


def test_a_run_that_cannot_be_stopped_is_stored_at_its_end(exact, path):
    def run(draws):
        trace = pm.backends.NDArray(model=exact.model)
        return line(exact, path, draws=draws, chains=1, trace=trace, consecutive=1)

    with pytest.warns(UserWarning, match="written only when this run ends"):
        first = run(60)
    assert chainstop.check(path).draws == 60
    assert_same_run(run(60), first)
