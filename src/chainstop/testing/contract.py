"""Checking a criterion against what the rule expects of it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.table import MemoryTable
from chainstop.errors import ChainstopError, SettingError, describe, suggest
from chainstop.errors.arguments import as_list, whole_number
from chainstop.estimates.cache import Estimates
from chainstop.report.views.text import table
from chainstop.rule.outcomes import Outcomes
from chainstop.rule.presets import LISTED
from chainstop.settings.parsing import parse_settings
from chainstop.testing import chains as known
from chainstop.wording import number, plain

#: A significance test fails some healthy runs by design, so a healthy case gets this many seeds.
_SEEDS = 3

_EVERY = 50


@dataclass(frozen=True)
class Cases:
    """Runs of a scalar ``mu`` and a vector ``theta``, with a Hamiltonian sampler's statistics.

    A fault is planted in ``theta[1]`` alone, so a criterion that averages over scalars can miss it.
    """

    chains: int
    draws: int
    ensembles: int | None

    def healthy(self, seed: int = 0) -> dict[str, Draws]:
        """Make the runs that every criterion must pass."""
        return {
            "independent": self._run(tau=1, seed=seed),
            "ar1": self._run(seed=seed),
            "constant scalar": self._run(known.constant(*self._size), seed=seed),
        }

    def faulty(self) -> dict[str, Draws]:
        """Make the faulty runs that a criterion may catch."""
        diverging = np.random.default_rng(0).random(self._size) < 0.05
        return {
            "drifting": self._run(known.drifting(*self._size)),
            "stuck": self._run(known.stuck(*self._size)),
            "split_modes": self._run(known.split_modes(*self._size)),
            "unequal_scales": self._run(known.unequal_scales(*self._size)),
            "slow": self._run(known.ar1(*self._size, tau=self.draws / 2)),
            "divergences": self._run(diverging=diverging),
            "low_bfmi": self._run(energy=known.ar1(*self._size, tau=40)),
        }

    def hard(self) -> dict[str, Draws]:
        """Make healthy runs that a criterion may have reason to fail."""
        good = self._run()
        variables = good.posterior.items()
        return {
            "heavy_tails": self._run(known.heavy_tails(*self._size)),
            "tiny_scale": replace(good, posterior={k: v * 1e-12 for k, v in variables}),
            "large_offset": replace(good, posterior={k: v + 1e6 for k, v in variables}),
        }

    def degenerate(self) -> dict[str, Draws]:
        """Make the runs that a criterion must survive, whatever its verdict."""
        short = replace(self, draws=min(self.draws, 200))
        good, x = short._run(), known.ar1(*short._size)
        last = np.arange(short.draws) == short.draws - 1
        return {
            "four draws": good.take(draws=slice(4)),
            "odd length": good.take(draws=slice(min(self.draws, 52) - 1)),
            "one chain": good.take(chains=slice(1)),
            "one scalar": replace(good, posterior={"mu": x}),
            "duplicate scalar": short._run(good.posterior["mu"]),
            "integers and booleans": replace(
                good, posterior={"count": np.rint(x).astype(int), "rare": x > 2.5}
            ),
            "NaN": short._run(np.where(last, np.nan, x)),
            "infinity": short._run(np.where(last, np.inf, x)),
            "no sample_stats": replace(good, sample_stats={}),
        }

    @property
    def _size(self) -> tuple[int, int]:
        return self.chains, self.draws

    def _run(self, planted: Any = None, *, tau: float = 3, seed: int = 0, **stats: Any) -> Draws:
        # Planted series use seed 0, and the rest must be independent of them.
        x = known.ar1(*self._size, (5,), tau=tau, seed=seed + 1)
        if planted is not None:
            x[..., 2] = planted
        groups = self.ensembles
        return Draws(
            posterior={"mu": x[..., 0], "theta": x[..., 1:4]},
            sample_stats={
                "lp": -0.5 * x[..., 0] ** 2,
                "energy": x[..., 4],
                "diverging": np.zeros(self._size, dtype=bool),
                **stats,
            },
            ensemble=None if groups is None else np.arange(self.chains) * groups // self.chains,
        )


class ContractError(ChainstopError, AssertionError):
    """A criterion broke the contract. The message lists each breach."""

    __str__ = AssertionError.__str__  # it has a line for each breach, escaped already


@dataclass(frozen=True, repr=False)
class Audit:
    """How a criterion that keeps the contract fared. Print it for a table.

    Attributes:
        values: Its worst value on each healthy, hard and faulty run, by that run's name.
        caught, missed: The planted faults that it failed, and those that it passed.
    """

    criterion: Criterion
    values: Mapping[str, float]
    caught: tuple[str, ...]
    missed: tuple[str, ...]

    def __repr__(self) -> str:
        criterion = self.criterion
        rows = [("run", "value", "result")]
        for name, value in self.values.items():
            result = "passes" if criterion.passes(value) else "fails"
            if name in self.caught or name in self.missed:
                result = "caught" if name in self.caught else "missed"
            rows.append((name, number(value, criterion.threshold), result))
        needs = f"{criterion.comparison} {number(criterion.threshold)}"
        heading = f"{plain(criterion.name)} (needs {needs}) keeps the contract."
        return "\n".join([heading, *(f"  {row}" for row in table(rows, right=[1]))])


class Trial(NamedTuple):
    """What a criterion did with one run.

    Attributes:
        error: What its measure raised.
        misconduct: What it did that is a breach on any run.
    """

    value: float
    error: BaseException | None
    misconduct: str | None


def check_criterion(
    criterion: Criterion | str,
    *,
    catches: Iterable[str] = (),
    chains: int = 4,
    draws: int = 10_000,
    ensembles: int | None = None,
    plugins: Any = None,
) -> Audit:
    """Try a criterion on healthy, degenerate and faulty runs.

    It must pass the healthy ones, leave its input alone, give the same value for the same draws,
    and raise nothing on degenerate ones but a `ChainstopError` that says what it needs.

    Args:
        criterion: A `Criterion`, or the name of one that is built in, installed or in `plugins`.
        catches: Faults that it must catch: any of ``drifting``, ``stuck``, ``split_modes``,
            ``unequal_scales``, ``slow``, ``divergences`` and ``low_bfmi``.
        chains, draws: The size of the runs. Raise `draws` for a demanding criterion.
        ensembles: Group the chains into this many ensembles.

    Raises:
        ContractError: It broke the contract. This is an ``AssertionError`` too.
    """
    settings = parse_settings({"criteria": [criterion], "plugins": plugins})
    (criterion,) = settings.rule_for().criteria
    cases = Cases(
        whole_number("chains", chains, 2),
        whole_number("draws", draws, 20),
        None if ensembles is None else whole_number("ensembles", ensembles, 1),
    )
    faulty = cases.faulty()
    catches = as_list(catches)
    for name in catches:
        if name not in faulty:
            raise SettingError(
                f"catches: there is no fault {name!r}.{suggest(str(name), faulty)} "
                f"The faults are {', '.join(faulty)}."
            )

    healthy = cases.healthy()
    trials = {name: _trial(criterion, run) for name, run in healthy.items()}
    breaches = list(_inconsistencies(criterion, healthy["ar1"], trials["ar1"]))
    for name in healthy:
        for seed in range(1, _SEEDS):
            if not criterion.passes(trials[name].value):
                trials[name] = _trial(criterion, cases.healthy(seed)[name])
    trials |= {name: _trial(criterion, run) for name, run in (cases.hard() | faulty).items()}
    values = {name: trial.value for name, trial in trials.items()}
    trials |= {name: _trial(criterion, run) for name, run in cases.degenerate().items()}

    where: dict[str, list[str]] = {}
    for name, trial in trials.items():
        if breach := _breach(criterion, trial, healthy=name in healthy, planted=name in catches):
            where.setdefault(breach, []).append(name)
    breaches += [f"On {', '.join(map(repr, names))}: {breach}" for breach, names in where.items()]
    if breaches:
        lines = [f"{criterion.name} breaks the contract.", *(f"- {b}" for b in breaches)]
        errors = (trial.error for trial in trials.values() if trial.error)
        cause = next((error for error in errors if not isinstance(error, ChainstopError)), None)
        raise ContractError("\n".join(map(plain, lines))) from cause
    # The rule also fails frozen chains and NaN by itself, which would flatter the criterion.
    caught = tuple(name for name in faulty if not criterion.passes(values[name]))
    return Audit(criterion, values, caught, tuple(name for name in faulty if name not in caught))


def _breach(criterion: Criterion, trial: Trial, *, healthy: bool, planted: bool) -> str | None:
    if trial.misconduct:
        return trial.misconduct
    if trial.error is not None and (healthy or not isinstance(trial.error, ChainstopError)):
        return f"it raised {describe(trial.error).rstrip('.')}."
    value = number(trial.value, criterion.threshold)
    needs = f"(needs {criterion.comparison} {number(criterion.threshold)})"
    if criterion.passes(trial.value):
        return f"it misses the fault, with {value} {needs}." if planted else None
    return f"it fails healthy draws, with {value} {needs}." if healthy else None


def _inconsistencies(criterion: Criterion, run: Draws, first: Trial) -> Iterator[str]:
    """Describe whatever would make the stop depend on more than the draws."""
    if not math.isfinite(first.value):
        return
    again = _trial(criterion, run).value
    if not math.isclose(again, first.value, rel_tol=1e-9):
        yield (
            f"It gave {first.value!r} and then {again!r} for the same draws. The rule may "
            "evaluate a check late or twice, so a measure can keep no state and no randomness."
        )
    elif criterion.separable:
        series = [run.posterior["mu"], *run.posterior["theta"].transpose(2, 0, 1)]
        alone = [_trial(criterion, replace(run, posterior={"x": x})).value for x in series]
        worst = max(alone) if criterion.above is None else min(alone)
        if not math.isclose(worst, first.value, rel_tol=1e-6):
            yield (
                f"It is marked separable, but gives {first.value:.6g} for the scalars together "
                f"and {worst:.6g} for the worst of them alone."
            )


def _trial(criterion: Criterion, draws: Draws) -> Trial:
    """Evaluate a criterion once, as the rule does, and watch what its measure does."""
    raised, altered = None, False

    @wraps(criterion.measure)
    def watched(**arguments: Any) -> Any:
        nonlocal raised, altered
        before = _groups(arguments.get("idata"), copy=True)
        try:
            return criterion.measure(**arguments)
        except (Exception, SystemExit) as error:
            raised, altered = error, isinstance(error, ValueError) and "read-only" in str(error)
            return math.nan
        finally:
            after = _groups(arguments.get("idata"), copy=False)
            altered |= before.keys() != after.keys() or not all(
                group.identical(after[name]) for name, group in before.items()
            )

    estimates = Estimates(MemoryTable(draws, Scalars(draws, Selection())), 0)
    tried = replace(criterion, measure=watched)
    rule = replace(LISTED.rest, criteria=(tried,))
    outcomes = Outcomes(rule, estimates, min(_EVERY, max(1, draws.length // 6)), {})
    value = outcomes.evaluate(tried, draws.length).value
    if altered:
        return Trial(value, raised, "it alters its input, or tries to. Work on a copy.")
    return Trial(value, raised, outcomes.errors.get(criterion.name))


def _groups(idata: Any, *, copy: bool) -> dict[str, Any]:
    names = [] if idata is None else group_names(idata)
    return {name: group_of(idata, name).copy(deep=copy) for name in names}
