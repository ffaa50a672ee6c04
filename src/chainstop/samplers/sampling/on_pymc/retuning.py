"""PyMC's step methods, tuned from an earlier run's draws and statistics.

Any fixed tuning leaves the posterior the same, so these estimates decide only how fast the chains
mix. All the chains share one.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import step_methods as methods
from pymc.sampling import mcmc
from pymc.step_methods.hmc import quadpotential
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.hmc.integration import CpuLeapfrogIntegrator
from pymc.step_methods.step_sizes import DualAverageAdaptation

from chainstop.draws import as_draws
from chainstop.samplers.protocol import Arrays, at_draws, length_of
from chainstop.samplers.pymc.steps import methods_of
from chainstop.samplers.sampling.evaluator import Evaluator, flattened, spread
from chainstop.samplers.sampling.mass_matrix import LEAST_DRAWS, MOST_DRAWS, Scatter
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.warmup import MOST_SETTLING

#: Discarded draws that are enough to fit a step size to a mass matrix that is known.
_STEP_SETTLING = 100
#: Dual averaging's gain is 1 / gamma. At PyMC's 0.05 the step size swings so widely that its
#: average accepts more often than the target, and each resumption would take smaller steps.
_GAMMA = 0.25
_PYMC_GAMMA = 0.05
#: The most coordinates for which a dense mass matrix is considered unasked.
_MOST_DENSE = 500
#: A statistic by which each method is known, where it ran in the place of NUTS.
_SIGNS = {"lambda": methods.DEMetropolisZ, "nstep_in": methods.Slice, "scaling": methods.Metropolis}


class Retuner:
    """Makes the step methods with which a run goes on from its draws.

    Attributes:
        settling: The draws that those need to discard before their tuning is as good as it was.
    """

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        self._request = request
        self._previous = previous
        self._plan = plan
        self._evaluator = request.evaluator
        self._draws = _draws_to_learn_from(previous, request.evaluator)
        self._options = {name: dict(options) for name, options in plan.steps.items()}
        #: The first name of each statistic that a step method has claimed, in their order.
        self._seen: list[str] = []
        self._given: set[int] = set()
        self.settling = 0

    def steps(self) -> list[Any]:
        """Tuned copies of the methods given as ``step=``, and new ones for the other variables."""
        assert self._plan.points
        provided, selected = self._request.step_methods
        if not provided and "nuts" not in self._options:
            selected = self._as_before(selected)
        depth = self._previous.deepest_tree()
        if depth and mcmc.NUTS in selected:
            nuts = self._options.setdefault("nuts", {})
            nuts.setdefault("max_treedepth", depth)
        made = mcmc.instantiate_steppers(
            self._request.model,
            list(provided),
            selected,
            step_kwargs=self._options,
            initial_point=dict(self._plan.points[0]),
            compile_kwargs=self._request["compile_kwargs"],
        )
        self._given = {id(method) for step in provided for method in methods_of(step)}
        if not isinstance(made, list):
            made = [made]
        return [self._tuned(step) for step in made]

    def _as_before(self, selected: Mapping[Any, list[Any]]) -> dict[Any, list[Any]]:
        """`selected`, but without NUTS if the statistics show what ran in its place."""
        assert self._previous.draws
        stats = self._previous.draws.sample_stats
        before = [kind for name, kind in _SIGNS.items() if name in stats]
        if not before or "energy" in stats:
            return dict(selected)
        chosen: dict[Any, list[Any]] = {}
        for kind, variables in selected.items():
            method = before[0] if kind is methods.NUTS else kind
            chosen.setdefault(method, []).extend(variables)
        return chosen

    def _tuned(self, step: Any) -> Any:
        """A tuned copy of `step`, or `step` itself if there is nothing that we can tune."""
        if isinstance(step, methods.CompoundStep):
            return _altered(step, methods=[self._tuned(method) for method in step.methods])
        if isinstance(step, BaseHMC):
            return self._hamiltonian(step)
        if isinstance(step, methods.Metropolis):
            return self._metropolis(step)
        if isinstance(step, methods.DEMetropolisZ | methods.DEMetropolis):
            return self._differential(step)
        if isinstance(step, methods.Slice):
            # Successive draws are a third of their slice apart.
            _, jump = self._jumps(step)
            return _altered(step, w=3 * self._filled(jump), n_tunes=10.0)
        if not isinstance(step, methods.BinaryGibbsMetropolis | methods.CategoricalGibbsMetropolis):
            self.settling = MOST_SETTLING
        return step

    def _hamiltonian(self, step: Any) -> Any:
        """Give `step` a mass matrix from the draws, and have it fit its step size again."""
        rank = self._seen.count("energy")
        self._seen.append("energy")
        size = self._recorded("step_size_bar", "step_size")
        # A step that has been used is past its tuning, and PyMC's workers do not set it back.
        changes: dict[str, Any] = {"tune": True, "iter_count": 0, "divergences": 0}
        if "Adapt" in type(step.potential).__name__:
            potential = self._potential(step, size)
            changes["potential"] = potential
            changes["integrator"] = CpuLeapfrogIntegrator(potential, step._logp_dlogp_func)
        if step.adapt_step_size:
            changes["step_adapt"] = self._step_adaptation(step, size, rank)
        return _altered(step, **changes)

    def _step_adaptation(self, step: Any, size: float | None, rank: int) -> Any:
        """The search for a step size, for the Hamiltonian method that comes `rank` in order."""
        is_known = size is not None and self.settling < MOST_SETTLING
        self.settling = _STEP_SETTLING if is_known else MOST_SETTLING
        target = step.target_accept
        gamma = _PYMC_GAMMA
        is_asked = id(step) in self._given or "target_accept" in self._options.get("nuts", {})
        if not is_asked:
            target = self._previous.acceptance(rank) or target
            if is_known:
                gamma = _GAMMA
        # It searches about ten times its first step size.
        first = (size or step.step_size) / 10
        return DualAverageAdaptation(first, target, gamma, 0.75, 10)

    def _potential(self, step: Any, step_size: float | None) -> Any:
        """A fixed mass matrix from the draws, or one that adapts if they show too little."""
        x = flattened(self._spread, [value.name for value in step.vars])
        medians = np.nanmedian(np.where(np.isinf(x), np.nan, x), axis=(0, 1))
        x = np.where(np.isfinite(x), x, medians)
        scatter = Scatter.of(x)
        variance = self._filled(scatter.variance)
        if scatter.count < LEAST_DRAWS or self.settling == MOST_SETTLING:
            self.settling = MOST_SETTLING
            mean = x.mean(axis=(0, 1))
            return quadpotential.QuadPotentialDiagAdapt(scatter.size, mean, variance, 10)
        if self._asks_for_dense(step) or _was_dense(scatter, step_size):
            shrink = scatter.shrinkage
            mixed = (1 - shrink) * scatter.covariance + shrink * np.diag(variance)
            return quadpotential.QuadPotentialFull(mixed)
        return quadpotential.QuadPotentialDiag(variance)

    def _asks_for_dense(self, step: Any) -> bool:
        """Whether ``init``, now or in the previous run, or `step` itself names a full matrix."""
        names = [self._plan.init, self._previous.options.get("init"), type(step.potential).__name__]
        return any("full" in str(name).lower() for name in names)

    def _metropolis(self, step: Any) -> Any:
        """Estimate each coordinate's scale from its jumps, since only their mean is recorded."""
        mean = self._recorded("scaling")
        rate, jump = self._jumps(step)
        if step.elemwise_update or mean is None:
            # On a normal target, accepted jumps have this share of the proposal's variance.
            share = 1 - np.sinc(np.maximum(rate, 1e-3))
            scaling = self._filled(jump / np.sqrt(share))
            if step.elemwise_update:
                scaling = scaling / np.asarray(getattr(step.proposal_dist, "s", 1.0))
            else:
                scaling = scaling.mean(keepdims=True)
            if mean is not None:
                scaling = scaling * mean / scaling.mean()
        else:
            scaling = np.array([mean])
        return _altered(
            step,
            scaling=scaling,
            steps_until_tune=step.tune_interval,
            accepted_sum=np.zeros_like(step.accepted_sum),
        )

    def _differential(self, step: Any) -> Any:
        """Give `step` its recorded scales, and the draws as the history that it proposes from."""
        scaling = self._recorded("scaling")
        factor = self._recorded("lambda")
        if scaling is None or factor is None:
            self.settling = MOST_SETTLING
        x = flattened(self._spread, [value.name for value in step.vars])
        return _altered(
            step,
            scaling=np.atleast_1d(scaling or step.scaling),
            lamb=factor or step.lamb,
            _history=[row for row in x.reshape(-1, x.shape[2]) if np.isfinite(row).all()],
            tune_drop_fraction=0.0,
        )

    def _recorded(self, *names: str) -> float | None:
        """The next step method's typical last value of a statistic that several may record."""
        rank = self._seen.count(names[0])
        self._seen.append(names[0])
        values = self._previous.statistic(*names)
        if values is None or rank >= values.shape[2]:
            return None
        typical = float(np.median(values[:, -1, rank]))
        return typical if 0 < typical < np.inf else None

    def _jumps(self, step: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """How often each coordinate moved from one draw to the next, and then how far."""
        x = flattened(self._latest, [value.name for value in step.vars])
        with np.errstate(invalid="ignore"):
            jumps = np.abs(np.diff(x, axis=1))
        # A transform's rounding is no move.
        moved = np.isfinite(jumps) & (jumps > 1e-12 * np.abs(x[:, 1:]))
        moves = moved.sum(axis=(0, 1))
        tries = moved[..., 0].size
        if tries < LEAST_DRAWS:
            self.settling = MOST_SETTLING
        squares = np.sum(jumps**2, axis=(0, 1), where=moved)
        return moves / max(tries, 1), np.sqrt(squares / np.maximum(moves, 1))

    def _filled(self, scales: NDArray[Any]) -> NDArray[Any]:
        """`scales`, with a guess for each coordinate that never moved."""
        known = np.isfinite(scales) & (scales > 0)
        if not known.all():
            self.settling = MOST_SETTLING
        guess = np.median(scales[known]) if known.any() else 1.0
        return np.where(known, scales, guess)

    @cached_property
    def _spread(self) -> Arrays:
        """Draws from all over the run, on the unconstrained scale."""
        some = spread(length_of(self._draws), MOST_DRAWS)
        return self._evaluator.unconstrained(at_draws(self._draws, some))

    @cached_property
    def _latest(self) -> Arrays:
        """The run's last draws in a row, on the unconstrained scale."""
        return self._evaluator.unconstrained(at_draws(self._draws, slice(-MOST_DRAWS, None)))


def _draws_to_learn_from(previous: PreviousRun, evaluator: Evaluator) -> Arrays:
    """The run's draws or, if those are too few, the second half of a longer warm-up."""
    warmup = previous.groups.get("warmup_posterior")
    if previous.chains * previous.length >= LEAST_DRAWS or not warmup:
        return previous.values
    tuning = as_draws(warmup)
    if evaluator.can_place(tuning.posterior) and tuning.length > 2 * previous.length:
        return at_draws(tuning.posterior, slice(tuning.length // 2, None))
    return previous.values


def _was_dense(scatter: Scatter, step_size: float | None) -> bool:
    """Whether the run took steps that only a dense mass matrix allows.

    With a diagonal one, leapfrog diverges at twice the posterior's narrowest width.
    """
    if not step_size or not scatter.supports_dense or scatter.size > _MOST_DENSE:
        return False
    variance = scatter.variance
    correlation = scatter.covariance / np.sqrt(np.outer(variance, variance))
    narrowest = np.linalg.eigvalsh(correlation)[0]
    return bool(step_size**2 > 9 * narrowest > 0)


def _altered(step: Any, **changes: Any) -> Any:
    """A copy of `step`, which may be the user's own, with some attributes changed."""
    copy = object.__new__(type(step))
    vars(copy).update(vars(step), **changes)
    return copy
