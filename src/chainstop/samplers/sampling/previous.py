"""The run that a call of `sample` continues, from ``resume=`` or from its checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.samplers.protocol import Arrays, Block, at_draws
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
        sampler: The one that made it, as ``nuts_sampler`` names it, if that is known.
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
    sampler: str = ""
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
        return thinning_of(self.groups["posterior"]["draw"].values) if self.groups else 1

    def statistic(self, *names: str) -> NDArray[Any] | None:
        """The first of `names` that was recorded, as ``(chain, draw, step method)``."""
        for name in names:
            if (values := self.draws.sample_stats.get(name) if self.draws else None) is not None:
                return np.asarray(values, float).reshape(*values.shape[:2], -1)
        return None

    def acceptance(self, method: int = 0) -> float | None:
        """How often the run's Hamiltonian sampler accepted, as a target for the next."""
        rates = self.statistic("acceptance_rate")
        if rates is None or method >= rates.shape[2] or not np.isfinite(rates[..., method]).any():
            return None
        # The median leaves out a chain that was stuck.
        return float(np.clip(np.median(np.nanmean(rates[..., method], axis=1)), 0.6, 0.999))

    def deepest_tree(self) -> int | None:
        """The run's limit on the depth of a tree, if it shows itself to be above the usual 10."""
        depths = self.statistic("tree_depth")
        deepest = 0 if depths is None else int(np.nanmax(depths, initial=0))
        return deepest if deepest > 10 else None

    def last_points(self, evaluator: Evaluator) -> list[dict[str, Any]]:
        """Each chain's last usable draw, on the unconstrained scale."""
        if not evaluator.can_place(self.values):
            raise InputError(
                "The run cannot go on, because it did not store every free variable (var_names=)."
            )
        points = []
        for chain in range(self.chains):
            own = {name: values[[chain], -_LOOK_BACK:] for name, values in self.values.items()}
            for draw in reversed(range(next(iter(own.values())).shape[1])):
                point = evaluator.unconstrained(at_draws(own, [draw]))
                finite = all(np.isfinite(x).all() for x in point.values())
                if finite and np.isfinite(evaluator.log_density(point)).all():
                    break
            else:
                raise InputError(
                    f"Chain {chain} cannot go on: its last draws are not finite, or are impossible "
                    "under this model."
                )
            variables = evaluator.model.value_vars
            points.append({v.name: np.array(point[v.name][0, 0], v.dtype) for v in variables})
        return points


def thinning_of(labels: NDArray[Any]) -> int:
    """How many draws the sampler took for each one that was kept, going by their labels."""
    steps = np.unique(np.diff(labels)).tolist() if labels.dtype.kind in "iu" else []
    return max(1, int(steps[0])) if len(steps) == 1 else 1
