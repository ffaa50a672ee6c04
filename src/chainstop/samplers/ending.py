"""How a run comes to an end: it halts, Ctrl-C is pressed, or the sampler fails."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from chainstop.errors import ChainstopError, describe
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.interrupts import interrupts_held
from chainstop.wording import count


class SamplerError(ChainstopError, RuntimeError):
    """The sampler failed. `chainstop_run` is the run until then, if every chain had a draw."""

    chainstop_run: Run | None = None


def run_to_end(
    live: LiveRun, sample: Callable[[], None], idata: Callable[[], Any], blame: str | None = None
) -> Run:
    """Call `sample`, which feeds `live` until either halts, and then finish the run.

    If `sample` fails, the exception carries whatever draws there are.

    Args:
        blame: The name of a sampler whose errors are to be raised as a `SamplerError`. Without it,
            they come from the user's own function, and are raised as they are.
    """

    def finish() -> Run:
        with interrupts_held(insistent=True, deliver=False):
            live.finish("interrupt")
            return Run(idata(), live.report)

    try:
        sample()
    except KeyboardInterrupt:
        pass
    except BaseException as error:
        cause, run = describe(error).rstrip("."), None
        advice = "Not every chain had a draw yet. Check the model and its starting point."
        if live.length:
            live.notes.append(f"Sampling ended with {cause}.")
            advice = "The draws could not be gathered."
            with suppress(Exception):  # the sampler's error is the one to raise
                run = finish()
                advice = (
                    f"The {count(live.length, 'draw' if blame else 'step')} before this error, "
                    "and their report, are in this exception's chainstop_run attribute."
                )
        if blame and isinstance(error, Exception):
            failure = SamplerError(f"{blame} failed ({cause}). {advice}")
            failure.chainstop_run = run
            raise failure from error
        if run:
            with suppress(AttributeError):
                error.chainstop_run = run  # type: ignore[attr-defined]
                error.add_note(f"chainstop: {advice}")
        raise
    return finish()
