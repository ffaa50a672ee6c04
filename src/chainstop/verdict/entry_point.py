"""The call that the user made, which decides the code or the flag that a remedy offers."""

from dataclasses import dataclass
from typing import Literal

from chainstop.draws import Draws
from chainstop.report.data import StoppedBy
from chainstop.wording import flag_for, number, rounded

Way = Literal[
    "callback", "sample", "nutpie", "compiled", "numpyro", "emcee", "zeus", "ZeusStop", "Monitor",
    "library", "watch", "saved",
]  # fmt: skip

#: The ways that take the arguments of ``pm.sample``.
_LIKE_PYMC = {"callback", "sample", "library"}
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
        """What this user calls the InferenceData."""
        if self.way in _LIKE_PYMC or self.reads_files:
            return "idata"
        holder = {"Monitor": "monitor", "ZeusStop": "stop"}.get(self.way, "run")
        return f"{'run' if self.resume_hint else holder}.idata"

    def setting(self, name: str, value: object, typed: str | None = None) -> str:
        """One of our settings as this user would write it. `typed` is its value in a shell."""
        keyword, flag = f"{name}={value!r}", f"{flag_for(name)} {typed or value}"
        if self.reads_files:
            return flag if self.way == "watch" else f"{keyword} ({flag} in a shell)"
        # In `sample`, var_names is PyMC's own.
        in_stop = self.way in _LIKE_PYMC and (self.way != "sample" or name == "var_names")
        return f"chainstop.Stop({keyword})" if in_stop else keyword

    def judged_again(self, name: str, value: str, typed: str) -> str:
        """How to apply a setting, whose `value` is source code, to draws that exist."""
        if self.way == "watch":
            return f"--{name} {typed} in chainstop check"
        if self.way == "saved":
            return f"{name}={value} (--{name} {typed} in a shell)"
        return f"chainstop.check({self.idata}, {name}={value})"

    def limit(self, stopped_by: StoppedBy | None, length: int, max_time: float | None) -> str:
        """A clause that names the argument that ended a run of `length` draws, if one did."""
        if stopped_by == "time" and max_time is not None:
            flag = "--max-time " if self.way == "watch" else "max_time="
            return f", and {flag}{number(max_time).replace(',', '')} ended the run"
        if stopped_by != "cap" or self.reads_files:
            return ""
        cap = f"{'draws' if self.way in _LIKE_PYMC else 'max_draws'}={length}"
        return f", and {'nsteps in run_mcmc' if self.way == 'ZeusStop' else cap} was the cap"

    def more_draws(self, draws: Draws, stopped_by: StoppedBy | None, total: int, same: bool) -> str:
        """The sentence that says how to get to about `total` draws per chain, burn-in included.

        `same` is whether there are settings to repeat, since a resumed run inherits none.
        """
        # A forecast is often half of what it takes, and a cap that is not reached costs nothing.
        cap, way = rounded(2 * total), self.way
        again = ", giving the same settings again" if same else ""
        saved_by = draws.library if way == "saved" else ""
        if self.resume_hint:
            return self.resume_hint.replace("{max_draws}", str(cap))
        if way == "library" or (way == "saved" and draws.interface):
            return (
                f"Fit again inside `with chainstop.Stop():`{again}, with draws={cap} and "
                "checkpoint='fit.ckpt', so that later fits go on from the draws that it keeps."
            )
        if way in {"callback", "sample", "nutpie"} or saved_by in {"pymc", "nutpie"}:
            raised = f", draws={cap}" if cap > _RESUME_CAP else ""
            line = f"idata = chainstop.sample(resume={self.idata}{raised})"
            # nutpie samples Stan's models too.
            lead = "For a PyMC model" if saved_by == "nutpie" else "To get more"
            loaded = ", with these draws as idata" if saved_by else ""
            return f"{lead}{loaded}, run {line} inside `with model:`{again}."
        if way in {"emcee", "zeus"} or saved_by == "emcee":
            extras = f", max_draws={cap}" if cap > _ENSEMBLE_CAP else ""
            extras += f", thin_by={self.thin_by}" if self.thin_by > 1 else ""
            line = f"run = chainstop.run_{saved_by or way}(sampler{extras})"
            return f"To go on from the steps that the sampler holds, use {line}{again}."
        if way == "ZeusStop":
            return f"Run zeus again, with nsteps={cap} in run_mcmc."
        if self.reads_files:
            length = rounded(total, up=True)
            return f"Run the sampler to about {length:,} draws in all, and check again."
        if way == "Monitor" and stopped_by is None:
            return "Go on calling update until it returns True."
        change = {"cap": f" with max_draws={cap}", "time": " with a longer max_time"}
        return f"Run it again{change.get(stopped_by or '', ', and let it stop by itself')}."

    def warm_up(self, draws: Draws) -> str:
        """The argument that sets the length of this user's warm-up."""
        return self._in_sampler(draws, "tune", "num_warmup", "iter_warmup", "num_warmup")

    def target_accept(self, draws: Draws, target: float) -> str:
        """How this user asks NUTS for smaller steps."""
        numpyro, stan = f"NUTS(model, target_accept_prob={target})", f"adapt_delta={target}"
        return self._in_sampler(draws, f"target_accept={target}", numpyro, stan, f"delta={target}")

    def _in_sampler(self, draws: Draws, pymc: str, numpyro: str, stan: str, cmdstan: str) -> str:
        """Choose the spelling of the user's sampler. `stan` is CmdStanPy's and CmdStanR's."""
        if self.way in {*_LIKE_PYMC, "nutpie", "compiled"}:
            return pymc
        if "numpyro" in {self.way, draws.library}:
            return numpyro
        if "stan" in draws.library:
            return f"{stan} ({cmdstan} in CmdStan)"
        return pymc if draws.library else f"{pymc} ({stan} in Stan)"


SAVED = EntryPoint("saved")
