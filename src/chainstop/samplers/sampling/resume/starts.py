"""Where each chain goes on from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.errors import InputError
from chainstop.samplers.sampling.resume.evaluating import Evaluator, flattened

#: How far back to look for a draw that has not been rounded onto a bound.
_LOOK_BACK = 100
#: The function from a seed to a start, in a model that nutpie compiled by Numba or by JAX.
_START_FIELDS = {"initial_point_func", "_make_initial_points"}


class CannotPlaceError(Exception):
    """nutpie's chains cannot be started where we want them."""


@dataclass(frozen=True)
class Starts:
    """Each chain's last draw.

    Attributes:
        initvals: As ``pm.sample`` takes them.
        positions: ``(chain, coordinate)``, on the sampler's own scale.
        points: The same by name, as a step method takes them.
    """

    initvals: list[dict[str, Any]]
    positions: NDArray[Any]
    points: list[dict[str, Any]]

    @classmethod
    def of(cls, draws: Draws, evaluator: Evaluator) -> Starts:
        initvals, positions, points = [], [], []
        for chain in range(draws.chains):
            for draw in range(draws.length)[: -_LOOK_BACK - 1 : -1]:
                point = {
                    rv.name: np.array(draws.posterior[rv.name][chain, draw], rv.dtype)
                    for rv in evaluator.model.free_RVs
                }
                values = evaluator.unconstrained({k: x[None, None] for k, x in point.items()})
                position = flattened(values, list(values))[0, 0]
                if np.isfinite(position).all() and np.isfinite(evaluator.log_density(values)).all():
                    break
            else:
                raise InputError(
                    f"Chain {draws.labels_of('chain', draws.chains)[chain]} cannot go on: its last "
                    "draws are not finite, or are impossible under this model."
                )
            initvals.append(point)
            positions.append(position)
            points.append({name: np.array(x[0, 0]) for name, x in values.items()})
        return cls(initvals, np.array(positions), points)

    def initial_point_functions(self, **_: Any) -> list[Callable[[Any], dict[str, Any]]]:
        """Stands in for PyMC's, which compiles one a chain and fails on ``pymc.dims`` variables."""
        return [lambda _seed, point=point: dict(point) for point in self.points]  # type: ignore[misc]

    def placed(self, compiled: Any, options: Mapping[str, Any]) -> Any:
        """nutpie's `compiled` model, such that a run with `options` starts at these draws.

        nutpie asks for each start with a number drawn for that chain, in whatever order its threads
        run. A run of one step on one thread tells whose number is which.
        """
        import nutpie

        names = _START_FIELDS & {field.name for field in fields(compiled)}
        if not names or compiled.n_dim != self.positions.shape[1]:
            raise CannotPlaceError
        chains: dict[int, int] = {}

        def enrol(number: int) -> NDArray[Any]:
            chain = chains.setdefault(number, len(chains))
            return np.array(self.positions[chain % len(self.positions)])

        def start(number: int) -> NDArray[Any]:
            # The spare chain has another number, and its draws are never read.
            return np.array(self.positions[chains.get(number, 0)])

        brief = {"draws": 1, "tune": 1, "maxdepth": 1, "cores": 1, "chains": len(self.positions)}
        silent = {"progress_bar": False, "return_raw_trace": True}
        own = {name: options[name] for name in ("seed", "adaptation") if name in options}
        probe = replace(compiled, **dict.fromkeys(names, enrol))
        try:
            nutpie.sample(probe, **brief, **silent, **own)
        except RuntimeError as error:
            raise CannotPlaceError from error
        if len(chains) != len(self.positions):  # it turned a start down, and asked again
            raise CannotPlaceError
        return replace(compiled, **dict.fromkeys(names, start))
