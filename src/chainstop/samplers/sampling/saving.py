"""What `sample` gives to its checkpoint: each block, the record of the model, and the result."""

import logging
import re
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from chainstop.checkpoint.format import read_rows
from chainstop.checkpoint.trees import packed
from chainstop.checkpoint.writer import Checkpoint, described
from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.idata import posterior_of
from chainstop.errors import SettingError, log, warn
from chainstop.readers.reader import naming
from chainstop.runs.live import Run
from chainstop.samplers.protocol import Block, Sampler
from chainstop.samplers.pymc.attach import is_trace
from chainstop.samplers.sampling.compatibility import bart_variables
from chainstop.samplers.sampling.groups import filler
from chainstop.samplers.sampling.model_record import record_model
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.wording import listing

#: The endings after which the same line has nothing to add.
_FINAL = ("criteria", "cap", "gave_up")
#: The model is recorded at the first block, and again once there are this many draws after warm-up.
_SETTLED = 20
_OF_RESULT = ("discard_tuned_samples", "idata_kwargs", "return_inferencedata", "keep_warning_stat")


def open_checkpoint(request: Request) -> Checkpoint:
    assert request.checkpoint
    if trees := bart_variables(request.model):
        raise SettingError(
            f"checkpoint= cannot store the trees of {listing(trees)}, so no run could go on."
        )
    with naming(request.checkpoint):
        return Checkpoint(request.checkpoint, request.checkpoint_every)


def result_terms(request: Request) -> str:
    """All that decides what a run returns, beside the settings, which its report stores."""
    terms = [request.keywords.get(name) for name in _OF_RESULT], request.cap
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(terms))


class Saver:
    """Writes one call's run to its checkpoint.

    Args:
        options: The keywords of ``pm.sample`` that a later call is to keep.
    """

    def __init__(
        self, request: Request, previous: PreviousRun, checkpoint: Checkpoint, options: Any
    ) -> None:
        self._request = request
        self._previous = previous
        self.checkpoint = checkpoint
        checkpoint.require_writable()
        names = request["var_names"]
        self._setup = {"var_names": None if names is None else sorted(names), "options": options}
        #: The draws after warm-up at which the model was last recorded.
        self._recorded: int | None = None
        self._origin = time.monotonic() - previous.seconds
        if not previous.checkpoint:
            checkpoint.clear()
        elif not request["quiet"]:
            log(f"going on from {checkpoint.path}, which holds {checkpoint.holding}.", logging.INFO)

    def start(self) -> None:
        """Sampling is about to begin."""
        self._origin = time.monotonic() - self._previous.seconds
        self.checkpoint.start()

    def add(self, sampler: Sampler, block: Block) -> None:
        """Take the sampler's latest `block`, and write if it is time."""
        checkpoint = self.checkpoint
        kept = sampler.length - sampler.tune
        with checkpoint.changing():
            changes: dict[str, Any] = {"tune": sampler.tune, "attrs": dict(sampler.attrs)}
            if self._recorded is None or 0 < kept <= block.length:
                changes |= described(sampler.template)
            if self._recorded is None:
                self._add_previous(sampler.template)
            if self._recorded is None or self._recorded < _SETTLED <= kept:
                self._record(block, kept)
            seconds = time.monotonic() - self._origin
            start = sampler.length - block.length
            checkpoint.add(start, block.groups, block.state, seconds=seconds, **changes)
        if checkpoint.due:
            checkpoint.write()

    def add_whole(self, draws: Draws, attrs: Any) -> None:
        """Take all the draws of a run that no sampler gave in blocks, unless they are stored."""
        if self._previous.checkpoint and draws.length <= self._previous.length:
            return
        block = Block(dict(draws.posterior), dict(draws.sample_stats))
        library = {key: str(attrs[key]) for key in attrs if key.startswith("inference_library")}
        with self.checkpoint.changing():
            self.checkpoint.clear()
            self._record(block, draws.length)
            self.checkpoint.add(0, block.groups, attrs=library, **described(draws))

    def finish(self, run: Run) -> list[str]:
        """Write the last draws, and the result of a finished run. Returns a note on failure."""
        checkpoint = self.checkpoint
        report = run.report
        checkpoint.write()
        contents = checkpoint.head.contents
        # A run that was stored only at its end is without its burn-in.
        start = min(contents.tune + report.burn, contents.shortest - report.draws)
        over = report.stopped_by in _FINAL and not is_trace(run.idata)
        if over and start >= contents.tune and report.draws and not checkpoint.failure:
            with checkpoint.changing():
                kept = start, start + report.draws
                rows = read_rows(checkpoint.path, contents, lazy=True)
                result = {
                    "terms": result_terms(self._request),
                    "idata": packed(run.idata, rows, kept),
                }
                facts = posterior_of(run.idata).attrs.get(RUN_ATTR, contents.facts)
                contents = replace(contents, kept=kept, facts=facts)
                checkpoint.head = replace(checkpoint.head, contents=contents, result=result)
                checkpoint.write()
        if not checkpoint.failure:
            return []
        note = (
            f"The checkpoint {checkpoint.path} could not be completed ({checkpoint.failure}), and "
            f"holds {checkpoint.holding}. Every draw is in the result: save that elsewhere."
        )
        warn(note)
        return [note]

    def _record(self, block: Block, kept: int) -> None:
        self._recorded = kept
        record = self._previous.model
        with suppress(Exception):  # a later call then has the draws' own log density to go by
            record = record_model(self._request.evaluator, block.values, tuned=kept > 0)
        self.checkpoint.head = replace(self.checkpoint.head, setup=self._setup | {"record": record})

    def _add_previous(self, template: Draws) -> None:
        """Take the previous draws, if they come from ``resume=`` or are stored in format 1."""
        previous = self._previous
        evaluator = self._request.evaluator
        if not previous.chains or (previous.checkpoint and not self.checkpoint.head.contents.parts):
            return
        rows = previous.rows
        if rows is None:
            assert previous.draws
            stats = {name: filler(x, previous.length) for name, x in template.sample_stats.items()}
            stats |= {name: x for name, x in previous.draws.sample_stats.items() if name in stats}
            rows = Block(dict(previous.draws.posterior), stats, previous.values)
        hidden = {}
        if previous.state:
            hidden = rows.unconstrained
        elif not evaluator.can_place(rows.posterior):  # since var_names leaves some out
            hidden = evaluator.unconstrained(rows.values)
            hidden = {name: x for name, x in hidden.items() if name not in rows.posterior}
        lengths = list(previous.lengths) or [previous.length] * previous.chains
        groups = replace(rows, unconstrained=hidden).groups
        self.checkpoint.add(0, groups, previous.state, lengths=lengths)
