"""How the user came in, which decides the line or flag that a remedy names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from chainstop.report import StoppedBy
from chainstop.wording import flag_for, number, rounded

Way = Literal[
    "callback", "sample", "nutpie", "compiled", "numpyro", "emcee", "zeus", "ZeusStop", "Monitor",
    "library", "watch", "saved",
]  # fmt: skip

#: The argument that caps the draws. Draws read from a file met no cap that we know of.
_CAPS = {
    **dict.fromkeys(("callback", "sample", "library"), "draws"),
    **dict.fromkeys(("nutpie", "compiled", "numpyro", "emcee", "zeus", "Monitor"), "max_draws"),
}
#: What each way calls the InferenceData that it gives, where that is not ``run.idata``.
_RESULTS = {
    **dict.fromkeys(("callback", "sample", "library", "saved", "watch"), "idata"),
    "Monitor": "monitor.idata",
    "ZeusStop": "stop.idata",
}
_RESUME_CAP, _ENSEMBLE_CAP = 20_000, 100_000


@dataclass(frozen=True)
class EntryPoint:
    """The call that a verdict answers.

    Attributes:
        way: "nutpie" is `run_nutpie` on a PyMC model, and "compiled" on any other. "library"
            is a ``pm.sample`` call that Bambi or the like makes for the user. "saved" is `check`
            and `replay`, whose reports are the same in Python and in a shell.
        thin_by: Steps of the sampler for each that is stored.
        resume_hint: The advice on getting more draws, from a package that is built on `Monitor`.
            Any ``{max_draws}`` in it is replaced with a cap that should be enough.
    """

    way: Way
    thin_by: int = 1
    resume_hint: str = ""

    @property
    def reads_files(self) -> bool:
        return self.way in {"saved", "watch"}

    @property
    def idata(self) -> str:
        return "run.idata" if self.resume_hint else _RESULTS.get(self.way, "run.idata")

    @property
    def thinning(self) -> str:
        """A sentence on the unit of the counts, or an empty string if it is the sampler's step."""
        if self.thin_by == 1:
            return ""
        return (
            f"All counts are in stored steps, of which each is {self.thin_by:,} of the sampler's."
        )

    def setting(self, name: str, value: object, typed: str | None = None) -> str:
        """One of our settings as this user would write it. `typed` is its value in a shell."""
        keyword = f"{name}={value!r}"
        if self.reads_files:
            return f"{keyword} ({flag_for(name)} {typed or value} in a shell)"
        # In `sample`, var_names is PyMC's own.
        in_stop = self.way in {"callback", "library"} or (self.way, name) == ("sample", "var_names")
        return f"chainstop.Stop({keyword})" if in_stop else keyword

    def judged_again(self, name: str, value: str, typed: str) -> str:
        """How to apply a setting, whose `value` is source code, to draws that exist."""
        if self.reads_files:
            return f"{name}={value} (--{name} {typed} in a shell)"
        return f"chainstop.check({self.idata}, {name}={value})"

    def limit(self, stopped_by: StoppedBy | None, length: int, max_time: float | None) -> str:
        """The argument that ended a run of `length` draws, as a clause; or an empty string."""
        if stopped_by == "time" and max_time is not None:
            flag = "--max-time " if self.way == "watch" else "max_time="
            return f"{flag}{number(max_time).replace(',', '')} ended the run"
        if stopped_by == "cap" and self.way == "ZeusStop":
            return "run_mcmc's nsteps was the cap"
        if stopped_by == "cap" and self.way in _CAPS:
            return f"{_CAPS[self.way]}={length} was the cap"
        return ""

    def more_draws(
        self, library: str, stopped_by: StoppedBy | None, total: int, *, same: bool
    ) -> str:
        """The sentence that says how to get to about `total` draws per chain, burn-in included.

        Args:
            library: The one that made the draws, where they say.
            same: Whether there are settings to repeat, since a resumed run inherits none.
        """
        # A forecast is often half of what it takes, and a cap that is not reached costs nothing.
        cap, way = rounded(2 * total), self.way
        again = ", giving the same settings again" if same else ""
        if self.resume_hint:
            return self.resume_hint.replace("{max_draws}", str(cap))
        if way == "library":
            return (
                f"Fit again inside `with chainstop.Stop():`{again}, with draws={cap} and "
                "checkpoint='fit.ckpt', so that later fits go on from the draws that it keeps."
            )
        if way in {"callback", "sample", "nutpie"} or (
            way == "saved" and library in {"pymc", "nutpie"}
        ):
            raised = f", draws={cap}" if cap > _RESUME_CAP else ""
            line = f"idata = chainstop.sample(resume={self.idata}{raised})"
            # nutpie samples Stan's models too.
            lead = "For a PyMC model" if (way, library) == ("saved", "nutpie") else "To get more"
            return f"{lead}, run {line} inside `with model:`{again}."
        if way in {"emcee", "zeus"} or (way == "saved" and library == "emcee"):
            extras = f", max_draws={cap}" if cap > _ENSEMBLE_CAP else ""
            extras += f", thin_by={self.thin_by}" if self.thin_by > 1 else ""
            line = f"run = chainstop.run_{'zeus' if way == 'zeus' else 'emcee'}(sampler{extras})"
            return f"To go on from the steps that the sampler holds, run {line}{again}."
        if way == "ZeusStop":
            return f"Run zeus again, with nsteps={cap} in run_mcmc."
        if self.reads_files:
            length = rounded(total, up=True)
            return f"Run the sampler to about {length:,} draws in all, and check again."
        if way == "Monitor" and stopped_by is None:
            return "Go on calling update until it returns True."
        if stopped_by == "cap":
            return f"Run it again with max_draws={cap}."
        if stopped_by == "time":
            return "Run it again with a longer max_time."
        return "Run it again, and let it stop by itself."

    def warm_up(self, library: str) -> str:
        """The argument that sets the length of this user's warm-up."""
        if self.way == "numpyro" or library == "numpyro" or "stan" in library:
            return "num_warmup"
        return "tune (num_warmup in Stan)" if self._is_unknown(library) else "tune"

    def _is_unknown(self, library: str) -> bool:
        return self.way in {"Monitor", "saved", "watch"} and not library

    def target_accept(self, library: str, target: float) -> str:
        """How this user asks NUTS for smaller steps."""
        if self.way == "numpyro" or library == "numpyro":
            return f"NUTS(model, target_accept_prob={target})"
        if "stan" in library:
            return f"adapt_delta={target}"
        if self._is_unknown(library):
            return f"target_accept={target} (adapt_delta in Stan)"
        return f"target_accept={target}"


SAVED = EntryPoint("saved")
