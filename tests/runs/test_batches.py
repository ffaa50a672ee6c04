"""What makes a live run cheap: checks in batches, one growing copy, and a window on its end."""

import numpy as np
import pytest
from chains import ar1
from hypothesis import given
from hypothesis import strategies as st

from chainstop import Criterion, Monitor, replay
from chainstop.draws import Draws, Selection
from chainstop.draws.buffer import DrawBuffer
from chainstop.runs import live
from chainstop.settings.parsing import parse_settings


@pytest.fixture(autouse=True, scope="module")
def longest_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live, "_BATCH_SECONDS", 1e9)
        yield


def sample(x, **options):
    """The lengths at which a sampler feeds `x` to a live run, and that run."""
    run = live.LiveRun(parse_settings(options), Draws({"x": x}), max_draws=x.shape[1])
    lengths = [0]
    while not run.stopped_by:
        lengths.append(run.next_feed)
        run.feed({"x": x[:, lengths[-2] : lengths[-1]]})
    return lengths[1:], run


@pytest.mark.parametrize(
    ("burn", "options"),
    [
        (130, {}),
        ("auto", {}),
        (0, {"preset": "radvel"}),
        ("auto", {"preset": "radvel"}),
        (130, {"consecutive": 2}),
        ("auto", {"min_draws": 1222}),
    ],
)
def test_a_batch_never_runs_past_the_stop(burn, options):
    x = ar1(8, 3000, (2,), phi=0.3) + 40 * 0.9 ** np.arange(3000)[:, None]
    lengths, run = sample(x, burn=burn, **options)
    alone = replay(x, burn=burn, **options)
    assert (run.report.burn, run.report.draws) == (alone.burn, alone.draws)
    assert lengths[-1] == alone.burn + alone.draws


@pytest.mark.slow
@given(
    st.lists(st.sets(st.integers(1, 20)), min_size=2, max_size=2),
    st.lists(st.integers(1, 6), min_size=2, max_size=2),
    st.booleans(),
)
def test_a_batch_ends_at_the_stop_whatever_the_streaks(failures, needs, costly):
    def criterion(i):
        def measure(stats):
            return float(stats.draws // 10 in failures[i])

        return Criterion(f"c{i}", measure, below=0.5, consecutive=needs[i], costly=costly and i > 0)

    x, options = ar1(2, 300), {"criteria": [criterion(0), criterion(1)], "every": 10}
    assert sample(x, **options)[0][-1] == replay(x, **options).draws


def test_a_batch_ends_where_the_run_gives_up():
    x = ar1(4, 20_000)
    x[0] += 8
    lengths, run = sample(x, give_up=True, burn=0)
    assert run.stopped_by == "gave_up"
    assert lengths[-1] == replay(x, give_up=True).draws


def test_checks_that_cannot_stop_the_run_wait_unless_sampling_is_slow(monkeypatch):
    x, never = ar1(4, 1000), {"minAfactor": 1e9, "burn": 0, "min_draws": 0}
    assert sample(x, **never)[0] == [50, 100, 350, 600, 850, 1000]
    monkeypatch.setattr(live, "_BATCH_SECONDS", 1e-12)
    assert sample(x, **never)[0] == list(range(50, 1001, 50))


@given(st.lists(st.tuples(st.integers(0, 300), st.booleans()), max_size=12))
@pytest.mark.slow
def test_growth_leaves_earlier_views_whole(blocks):
    x = ar1(3, 3600, (20,))
    buffer, views = DrawBuffer(Draws({"x": x}), Selection()), []
    for size, look in blocks:
        buffer.append({"x": x[:, buffer.length : buffer.length + size]}, {})
        if look:
            views.append(buffer.draws.posterior["x"])
    views.append(buffer.draws.posterior["x"])
    assert views[-1].shape[1] == sum(size for size, _ in blocks)
    for view in views:
        np.testing.assert_array_equal(view, x[:, : view.shape[1]])


def test_idata_taken_during_a_run_is_not_changed_by_the_rest_of_it():
    x, monitor, taken = ar1(4, 3000, (30,)), Monitor(minAfactor=1e9, burn=0), []
    for start in range(0, 3000, 100):
        monitor.update(x[:, start : start + 100])
        if start % 700 == 0:
            taken.append(monitor.idata.posterior["x"].values)
    assert [held.shape[1] for held in taken] == [100, 800, 1500, 2200, 2900]
    for held in taken:
        np.testing.assert_array_equal(held, x[:, : held.shape[1]])


spans = st.lists(st.integers(0, 400), min_size=2, max_size=2).map(sorted)


@given(st.lists(st.tuples(spans, spans), min_size=1, max_size=10))
def test_the_window_gives_the_runs_draws_and_never_rewrites_them(moves):
    x = ar1(2, 400, (3,)).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("chainstop.draws.buffer._SMALL", 60)
        buffer = DrawBuffer(Draws({"x": x}), Selection())
    read, length = [], 0
    for followed, other in moves:
        length = max(length, followed[1], other[1])
        buffer.append({"x": x[:, buffer.length : length]}, {})
        buffer.follow(*followed)
        read += [(span, buffer.read(*span)) for span in (followed, other)]
    for (start, stop), values in read:
        np.testing.assert_array_equal(values, x[:, start:stop].transpose(2, 0, 1))
