"""The loop that takes blocks from a `Sampler` and gives them to the live run."""

from collections.abc import Callable, Sequence

from chainstop.checkpoint.signals import Signals
from chainstop.draws.convert import standard_stats
from chainstop.report import Warmup
from chainstop.report.views.text import warmup_text
from chainstop.runs.live import LiveRun
from chainstop.samplers.ending import ended_in_tuning, interrupts_held
from chainstop.samplers.protocol import Block, Sampler, concatenate
from chainstop.samplers.warmup import WINDOW, has_settled
from chainstop.wording import count


def follow(
    sampler: Sampler,
    live: LiveRun,
    *,
    auto_tune: Sequence[Block] | None = None,
    least_draws: int = 0,
    on_block: Callable[[Block], None] | None = None,
    signals: Signals | None = None,
) -> None:
    """Sample until the live run halts or Ctrl-C is pressed, and then close the sampler.

    Args:
        auto_tune: For ``tune="auto"``, the warm-up so far, which may be empty.
        least_draws: The draws after warm-up that ``max_time`` has to wait for.
        on_block: Is shown each block before the live run is.
        signals: Those that a checkpoint holds back. They are delivered between blocks.
    """
    warmup = None if auto_tune is None else list(auto_tune)
    least_draws = min(least_draws, sampler.cap)

    def overdue() -> bool:
        return live.out_of_time and live.length >= least_draws

    def halting() -> bool:
        return ctrl_c.pressed or overdue() or bool(signals and signals.waiting)

    try:
        with interrupts_held(polled=True) as ctrl_c:
            while True:
                if warmup is not None and sampler.length >= sampler.tune:
                    warmup = _review(warmup, sampler, live)
                if live.stopped_by:
                    return
                limit = max(sampler.length, sampler.tune)
                if warmup is None:
                    limit += live.next_stop - live.length
                if block := sampler.advance(limit, halting):
                    if on_block:
                        on_block(block)
                    if sampler.length > sampler.tune:
                        feed(block, sampler, live, least_draws)
                    else:
                        _show_warmup(sampler, live, automatic=warmup is not None)
                        if warmup is not None:
                            warmup.append(block)
                elif signals and signals.waiting:
                    signals.deliver(before_dying=sampler.close)
                else:
                    live.stopped_by = "time" if overdue() else "interrupt"
    finally:
        if not live.length:
            ended_in_tuning(live)
        sampler.close()


def feed(block: Block, sampler: Sampler, live: LiveRun, least_draws: int = 0) -> None:
    """Give the live run a block of draws after warm-up."""
    # A check that is cut short could leave its running sums half updated.
    with interrupts_held(insistent=True):
        if not live.length:
            live.learn(sampler.template.roles)
        stats = standard_stats(block.sample_stats)
        stats = {name: stats[name] for name in live.draws.sample_stats}
        if live.out_of_time and live.length + block.length < least_draws:
            live.keep(block.posterior, stats)
        else:
            live.feed(block.posterior, stats)


def _review(warmup: list[Block], sampler: Sampler, live: LiveRun) -> list[Block] | None:
    """Decide whether warm-up goes on. Returns what the next review needs of it, or None."""
    recent = concatenate(warmup).take(slice(-2 * WINDOW, None))
    settled = has_settled(recent, live.draws.free)
    if not settled and sampler.length == sampler.tune and sampler.tune_longer():
        return [recent]
    live.warmup = Warmup(sampler.tune, "settled" if settled else "limit")
    live.show(warmup_text(live.warmup))
    return None


def _show_warmup(sampler: Sampler, live: LiveRun, *, automatic: bool) -> None:
    if sampler.length == sampler.tune and not automatic:
        live.show(f"Warm-up took {count(sampler.tune, 'draw')} per chain.")
    else:
        planned = f"{'at least ' if automatic else ''}{count(sampler.tune, 'draw')}"
        live.show(f"Warm-up: {sampler.length:,} of {planned} per chain.", passing=True)
