"""NUTS in NumPyro and in BlackJAX, one step of one chain at a time, as ``pm.sample`` runs each."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


class NumpyroNuts:
    """NumPyro's kernel, whose first `tune` steps are its warm-up.

    Args:
        energy: Minus the log density, as a function of the list of value variables.
        metric: An inverse mass matrix to keep. The step size is then fitted in one long window,
            after which it accepts about as often as `target`. Short windows overshoot that.
    """

    def __init__(
        self, energy: Callable[..., Any], tune: int, target: float, metric: Any, **options: Any
    ) -> None:
        from numpyro.infer import NUTS, hmc_util

        self._first_window = 0
        if metric is not None:
            options["inverse_mass_matrix"] = metric
            self._first_window = len(hmc_util.build_adaptation_schedule(tune)) - 1
        self._nuts = NUTS(None, energy, target_accept_prob=target, **options)
        self._tune = tune

    @staticmethod
    def option_names() -> set[str]:
        from numpyro.infer import NUTS

        ours = {"model", "potential_fn", "target_accept_prob"}
        return inspect.signature(NUTS).parameters.keys() - ours

    @staticmethod
    def keys(key: Any, chains: int) -> Any:
        """A random key for each chain."""
        if chains == 1:
            return key[None]
        return jax.random.split(key, chains)

    def init(self, key: Any, position: list[Any]) -> Any:
        return self._at_start(self._nuts.init(key, self._tune, position))

    def step(self, state: Any) -> Any:
        return self._nuts.sample(state, (), {})

    def read(self, state: Any) -> tuple[list[Any], dict[str, Any]]:
        """The position, and the statistics. As in PyMC, ``lp`` is minus the log density."""
        return state.z, {
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "tree_depth": jnp.frexp(state.num_steps.astype(float))[1].astype(int),
            "lp": state.potential_energy,
        }

    def rewound(self, state: Any) -> Any:
        """`state` at the start of another warm-up, with the step size and metric that it has."""
        from numpyro.infer.hmc_util import dual_averaging

        new_averages, _ = dual_averaging()
        averages = new_averages(jnp.log(10 * state.adapt_state.step_size))
        return self._at_start(state, ss_state=averages)

    def _at_start(self, state: Any, **changes: Any) -> Any:
        adaptation = state.adapt_state._replace(window_idx=self._first_window, **changes)
        return state._replace(i=0, adapt_state=adaptation)


class _State(NamedTuple):
    """A BlackJAX chain after `i` steps, with the state of its adaptation and its statistics."""

    i: Any
    key: Any
    chain: Any
    averages: Any
    moments: Any
    stats: dict[str, Any]


#: For each statistic, its name in BlackJAX and a value of its type.
_BLACKJAX_STATS = {
    "diverging": ("is_divergent", False),
    "energy": ("energy", 0.0),
    "tree_depth": ("num_trajectory_expansions", 0),
    "n_steps": ("num_integration_steps", 0),
    "acceptance_rate": ("acceptance_rate", 0.0),
}


class BlackjaxNuts:
    """BlackJAX's kernel, with the arguments and methods of `NumpyroNuts`.

    Its warm-up is built from the parts of ``window_adaptation``, which itself runs in one piece.
    """

    def __init__(
        self, energy: Callable[..., Any], tune: int, target: float, metric: Any, **options: Any
    ) -> None:
        from blackjax import nuts
        from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
        from blackjax.adaptation.step_size import dual_averaging_adaptation
        from blackjax.adaptation.window_adaptation import build_schedule

        self._nuts = nuts
        self._logp = lambda x: -energy(x)
        self._tune = tune
        first = options.pop("initial_inverse_mass_matrix", None)
        self._metric = first if metric is None else metric
        self._first_step_size = float(options.pop("initial_step_size", 1))
        diagonal = options.pop("is_mass_matrix_diagonal", True)
        self._options = options
        self._new_moments, self._add_draw, self._end_window = mass_matrix_adaptation(diagonal)
        self._new_averages, self._add_rate, _ = dual_averaging_adaptation(target)
        #: For each step of warm-up and one more: whether it is in a window, and is its last.
        self._schedule = np.zeros((tune + 1, 2), bool)
        if metric is None and tune:
            self._schedule[:tune] = build_schedule(tune)

    @staticmethod
    def option_names() -> set[str]:
        adapting = {"initial_step_size", "initial_inverse_mass_matrix", "is_mass_matrix_diagonal"}
        return adapting | {"max_num_doublings", "divergence_threshold", "integrator"}

    keys = staticmethod(jax.random.split)

    def init(self, key: Any, position: list[Any]) -> _State:
        moments = self._new_moments(ravel_pytree(position)[0].size)
        if self._metric is not None:
            moments = moments._replace(inverse_mass_matrix=jnp.asarray(self._metric, float))
        averages = self._new_averages(self._first_step_size)
        stats = {name: blank for name, (_, blank) in _BLACKJAX_STATS.items()}
        return _State(0, key, self._nuts.init(position, self._logp), averages, moments, stats)

    def step(self, state: _State) -> _State:
        averages = state.averages
        moments = state.moments
        tuning = state.i < self._tune
        averaged = ~tuning & (self._tune > 0)
        size = jnp.exp(jnp.where(averaged, averages.log_step_size_avg, averages.log_step_size))
        # PyMC splits one key among the steps of warm-up, and again among the draws.
        key = jax.random.fold_in(state.key, jnp.where(tuning, state.i, state.i - self._tune))
        kernel = self._nuts(self._logp, size, moments.inverse_mass_matrix, **self._options)
        chain, info = kernel.step(key, state.chain)

        in_window, ends_window = jnp.asarray(self._schedule)[jnp.minimum(state.i, self._tune)]
        averages = _if(tuning, lambda x: self._add_rate(x, info.acceptance_rate), averages)
        averages = _if(ends_window, self._restarted, averages)
        moments = _if(in_window, lambda x: self._add_draw(x, chain.position), moments)
        moments = _if(ends_window, self._end_window, moments)
        stats = {name: getattr(info, field) for name, (field, _) in _BLACKJAX_STATS.items()}
        return _State(state.i + 1, state.key, chain, averages, moments, stats)

    def read(self, state: _State) -> tuple[list[Any], dict[str, Any]]:
        return state.chain.position, state.stats | {"lp": state.chain.logdensity}

    def rewound(self, state: _State) -> _State:
        key = jax.random.fold_in(state.key, 2**31 - 1)  # which no step has used
        return state._replace(i=0, key=key, averages=self._restarted(state.averages))

    def _restarted(self, averages: Any) -> Any:
        return self._new_averages(jnp.exp(averages.log_step_size_avg))


def _if(condition: Any, change: Callable[[Any], Any], value: Any) -> Any:
    """`value`, with the `change` made only if `condition` holds, inside compiled code."""
    return jax.lax.cond(condition, change, lambda same: same, value)
