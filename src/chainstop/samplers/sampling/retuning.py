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
from chainstop.samplers.protocol import Arrays, at_draws
from chainstop.samplers.pymc.steps import methods_of
from chainstop.samplers.sampling.evaluator import flattened, spread
from chainstop.samplers.sampling.plan import Plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.request import Request

#: Discarded draws: the most, and enough to fit a step size to a mass matrix that is known.
MOST_SETTLING, _STEP_SETTLING = 200, 100
#: Draws of each chain that scales are estimated from, and the least, of all chains, to trust.
_MOST_DRAWS, _LEAST_DRAWS = 250, 100
#: Dual averaging's gain is 1 / gamma. At PyMC's 0.05 the step size swings so widely that its
#: average accepts more often than the target, and each resumption would take smaller steps.
_GAMMA = 0.25
#: The most coordinates for which a dense mass matrix is considered unasked.
_MOST_DENSE = 500


class Retuner:
    """Makes the step methods with which a run goes on from its draws.

    Attributes:
        settling: The draws that those need to discard before their tuning is as good as it was.
    """

    def __init__(self, request: Request, previous: PreviousRun, plan: Plan) -> None:
        self._request, self._previous, self._plan = request, previous, plan
        self._evaluator, self._draws = request.evaluator, previous.values
        self._options = {name: dict(options) for name, options in plan.steps.items()}
        warmup = previous.groups.get("warmup_posterior")
        if previous.chains * previous.length < _LEAST_DRAWS and warmup:
            tuning = as_draws(warmup)
            if self._evaluator.can_place(tuning.posterior) and tuning.length > 2 * previous.length:
                self._draws = at_draws(tuning.posterior, slice(tuning.length // 2, None))
        #: The first name of each statistic that a step method has claimed, in their order.
        self._seen: list[str] = []
        self._given: set[int] = set()
        self.settling = 0

    def steps(self) -> list[Any]:
        """Copies of those given as ``step=``, and others for the variables that remain."""
        assert self._plan.points
        provided, selected = self._request.step_methods
        if not provided and "nuts" not in self._options:
            selected = self._as_before(selected)
        if (depth := self._previous.deepest_tree()) and mcmc.NUTS in selected:
            self._options.setdefault("nuts", {}).setdefault("max_treedepth", depth)
        made = mcmc.instantiate_steppers(
            self._request.model,
            list(provided),
            selected,
            step_kwargs=self._options,
            initial_point=dict(self._plan.points[0]),
            compile_kwargs=self._request["compile_kwargs"],
        )
        self._given = {id(method) for step in provided for method in methods_of(step)}
        return [self._tuned(step) for step in (made if isinstance(made, list) else [made])]

    def _as_before(self, selected: Mapping[Any, list[Any]]) -> dict[Any, list[Any]]:
        """`selected`, but without NUTS if the statistics show what ran in its place."""
        assert self._previous.draws
        stats = self._previous.draws.sample_stats
        signs = {
            "lambda": methods.DEMetropolisZ,
            "nstep_in": methods.Slice,
            "scaling": methods.Metropolis,
        }
        before = next((kind for name, kind in signs.items() if name in stats), None)
        chosen: dict[Any, list[Any]] = {}
        for kind, variables in selected.items():
            replaced = kind is methods.NUTS and before and "energy" not in stats
            chosen.setdefault(before if replaced else kind, []).extend(variables)
        return chosen

    def _tuned(self, step: Any) -> Any:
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
            return _altered(step, w=3 * self._filled(self._jumps(step)[1]), n_tunes=10.0)
        if not isinstance(step, methods.BinaryGibbsMetropolis | methods.CategoricalGibbsMetropolis):
            self.settling = MOST_SETTLING
        return step

    def _hamiltonian(self, step: Any) -> Any:
        rank, size = self._seen.count("energy"), self._recorded("step_size_bar", "step_size")
        self._seen.append("energy")
        asked = id(step) in self._given or "target_accept" in self._options.get("nuts", {})
        target = step.target_accept if asked else self._previous.acceptance(rank)
        # A step that has been used is past its tuning, and PyMC's workers do not set it back.
        changes: dict[str, Any] = {"tune": True, "iter_count": 0, "divergences": 0}
        if "Adapt" in type(step.potential).__name__:
            potential = changes["potential"] = self._potential(step, size)
            changes["integrator"] = CpuLeapfrogIntegrator(potential, step._logp_dlogp_func)
        if step.adapt_step_size:
            known = size is not None and self.settling < MOST_SETTLING
            self.settling = max(self.settling, _STEP_SETTLING if known else MOST_SETTLING)
            # It searches about ten times its first step size.
            changes["step_adapt"] = DualAverageAdaptation(
                (size or step.step_size) / 10,
                target or step.target_accept,
                _GAMMA if known and not asked else 0.05,
                0.75,
                10,
            )
        return _altered(step, **changes)

    def _potential(self, step: Any, step_size: float | None) -> Any:
        x = flattened(self._spread, [value.name for value in step.vars])
        x = np.where(np.isfinite(x), x, np.nanmedian(np.where(np.isinf(x), np.nan, x), axis=(0, 1)))
        # About each chain's own mean, since chains may sit in different modes.
        offsets = (x - x.mean(axis=1, keepdims=True)).reshape(-1, x.shape[2])
        variance = self._filled(np.mean(offsets**2, axis=0) * (np.ptp(x, axis=1) > 0).any(axis=0))
        count, size = offsets.shape
        if count < _LEAST_DRAWS or self.settling == MOST_SETTLING:
            self.settling = MOST_SETTLING
            return quadpotential.QuadPotentialDiagAdapt(size, x.mean(axis=(0, 1)), variance, 10)
        names = self._plan.init, self._previous.options.get("init"), type(step.potential).__name__
        asked = any("full" in str(name).lower() for name in names)
        if asked or 10 * size <= min(count, 10 * _MOST_DENSE):
            covariance = offsets.T @ offsets / count
            correlation = covariance / np.sqrt(np.outer(variance, variance))
            narrowest = np.linalg.eigvalsh(correlation)[0]
            # Leapfrog diverges at twice the narrowest width, so such steps show a dense matrix.
            if asked or (step_size or 0) ** 2 > 9 * narrowest > 0:
                shrink = 1e-8 if count >= 10 * size else size / (size + count)
                mixed = (1 - shrink) * covariance + shrink * np.diag(variance)
                return quadpotential.QuadPotentialFull(mixed)
        return quadpotential.QuadPotentialDiag(variance)

    def _metropolis(self, step: Any) -> Any:
        """Its scale for each coordinate is not recorded, only their mean."""
        mean = self._recorded("scaling")
        rate, jump = self._jumps(step)
        if step.elemwise_update or mean is None:
            # On a normal target, accepted jumps have this share of the proposal's variance.
            scaling = self._filled(jump / np.sqrt(1 - np.sinc(np.maximum(rate, 1e-3))))
            widths = np.asarray(getattr(step.proposal_dist, "s", 1.0))
            scaling = scaling / widths if step.elemwise_update else scaling.mean(keepdims=True)
            scaling = scaling if mean is None else scaling * mean / scaling.mean()
        else:
            scaling = np.array([mean])
        return _altered(
            step,
            scaling=scaling,
            steps_until_tune=step.tune_interval,
            accepted_sum=np.zeros_like(step.accepted_sum),
        )

    def _differential(self, step: Any) -> Any:
        scaling, factor = self._recorded("scaling"), self._recorded("lambda")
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
        rank, values = self._seen.count(names[0]), self._previous.statistic(*names)
        self._seen.append(names[0])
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
        moves, tries = moved.sum(axis=(0, 1)), moved[..., 0].size
        if tries < _LEAST_DRAWS:
            self.settling = MOST_SETTLING
        squares = np.sum(jumps**2, axis=(0, 1), where=moved)
        return moves / max(tries, 1), np.sqrt(squares / np.maximum(moves, 1))

    def _filled(self, scales: NDArray[Any]) -> NDArray[Any]:
        """`scales`, with a guess for each coordinate that never moved."""
        known = np.isfinite(scales) & (scales > 0)
        if not known.all():
            self.settling = MOST_SETTLING
        return np.where(known, scales, np.median(scales[known]) if known.any() else 1.0)

    @cached_property
    def _spread(self) -> Arrays:
        """Draws from all over the run."""
        length = next(iter(self._draws.values())).shape[1]
        return self._evaluator.unconstrained(at_draws(self._draws, spread(length, _MOST_DRAWS)))

    @cached_property
    def _latest(self) -> Arrays:
        """Its last draws, in a row."""
        return self._evaluator.unconstrained(at_draws(self._draws, slice(-_MOST_DRAWS, None)))


def _altered(step: Any, **changes: Any) -> Any:
    """A copy of `step`, which may be the user's own, with some attributes changed."""
    copy = object.__new__(type(step))
    vars(copy).update(vars(step), **changes)
    return copy
