"""The run that a call of `sample` continues, from ``resume=`` or from its checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.samplers.protocol import Arrays, Block, at_draws, length_of
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.evaluator import Evaluator

#: The posterior's attribute that holds a run's options and the record of its model (JSON).
SETUP_ATTR = "chainstop_setup"
#: How far back to look for a draw that has not been rounded onto a bound.
_LOOK_BACK = 100


@dataclass(frozen=True)
class PreviousRun:
    """A run so far, which is empty for a fresh one. Its arrays may be the user's own.

    Attributes:
        draws: Its draws after warm-up, if it has any.
        values: All that it stored of the variables at those draws, on either scale. If there are
            none, they are the values in warm-up.
        groups: Its InferenceData as Datasets by name, which may end before `draws` do.
        attrs: Those of the whole InferenceData.
        adapter: That of the sampler which made it, or a plain `Adapter` if that is not known.
        version: The release of that sampler, if that is known.
        options: The keywords of ``pm.sample`` that it was given, as far as they are known.
        model: The record of its model that `model_record.record_model` made, if it has one.

    Attributes that only a checkpoint fills:
        checkpoint: The folder, which the call is to go on writing.
        rows: Every stored draw, warm-up included. `lengths` says how many each chain has.
        tune: How many of them are warm-up, or were planned to be.
        state: What the installed sampler needs in order to continue exactly, if it can.
        seconds: The time spent sampling.
        result: What the run returned, if it has finished, and the `terms` on which it did.
    """

    draws: Draws | None = None
    values: Arrays = field(default_factory=dict)
    groups: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    adapter: Adapter = field(default_factory=Adapter)
    version: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    model: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    rows: Block | None = None
    lengths: Sequence[int] = ()
    tune: int = 0
    state: Any = None
    seconds: float = 0.0
    result: Any = None
    terms: str = ""

    @property
    def chains(self) -> int:
        """The number of chains, which is zero for a fresh run."""
        return len(next(iter(self.values.values()), ()))

    @property
    def length(self) -> int:
        """Draws per chain after warm-up."""
        return self.draws.length if self.draws else 0

    @property
    def variables(self) -> list[str]:
        """The names in its posterior."""
        source = self.draws or self.rows
        return list(source.posterior) if source else []

    @property
    def thinning(self) -> int:
        """How many draws the sampler took for each one that was kept."""
        if not self.groups:
            return 1
        return thinning_of(self.groups["posterior"]["draw"].values)

    def statistic(self, *names: str) -> NDArray[Any] | None:
        """The first of `names` that was recorded, as ``(chain, draw, step method)``."""
        if not self.draws:
            return None
        for name in names:
            values = self.draws.sample_stats.get(name)
            if values is not None:
                return np.asarray(values, float).reshape(*values.shape[:2], -1)
        return None

    def acceptance(self, method: int = 0) -> float | None:
        """How often the run's Hamiltonian sampler accepted, as a target for the next."""
        rates = self.statistic("acceptance_rate")
        if rates is None or method >= rates.shape[2]:
            return None
        rates = rates[..., method]
        if not np.isfinite(rates).any():
            return None
        # The median leaves out a chain that was stuck.
        typical = np.median(np.nanmean(rates, axis=1))
        return float(np.clip(typical, 0.6, 0.999))

    def deepest_tree(self) -> int | None:
        """The run's limit on the depth of a tree, if it shows itself to be above the usual 10."""
        depths = self.statistic("tree_depth")
        if depths is None:
            return None
        deepest = int(np.nanmax(depths, initial=0))
        return deepest if deepest > 10 else None

    def last_points(self, evaluator: Evaluator) -> list[dict[str, Any]]:
        """Each chain's last usable draw, on the unconstrained scale."""
        if not evaluator.can_place(self.values):
            raise InputError(
                "The run cannot go on, because it did not store every free variable (var_names=)."
            )
        return [self._last_point(chain, evaluator) for chain in range(self.chains)]

    def _last_point(self, chain: int, evaluator: Evaluator) -> dict[str, Any]:
        recent = {name: values[[chain], -_LOOK_BACK:] for name, values in self.values.items()}
        for draw in reversed(range(length_of(recent))):
            point = evaluator.unconstrained(at_draws(recent, [draw]))
            is_finite = all(np.isfinite(x).all() for x in point.values())
            if is_finite and np.isfinite(evaluator.log_density(point)).all():
                variables = evaluator.model.value_vars
                return {v.name: np.array(point[v.name][0, 0], v.dtype) for v in variables}
        raise InputError(
            f"Chain {chain} cannot go on: its last draws are not finite, or are impossible "
            "under this model."
        )


def thinning_of(labels: NDArray[Any]) -> int:
    """How many draws the sampler took for each one that was kept, going by their labels."""
    if labels.dtype.kind not in "iu":
        return 1
    steps = np.unique(np.diff(labels))
    if len(steps) != 1:
        return 1
    return max(1, int(steps[0]))
