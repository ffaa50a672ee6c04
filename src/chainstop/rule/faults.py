"""What makes draws unfit to pass, whatever the criteria say."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.report.data import Cause
from chainstop.rule.constants import name_scalars, stillness
from chainstop.stats.arrays import Bools, Ints
from chainstop.stats.guard import scaled
from chainstop.stats.moments import Moments
from chainstop.wording import listing

#: A scalar that changes at most this often in the other chains may be flat in one by chance.
_RARE_MOVES = 30
#: A chain that stands still where it used to move this many times has frozen.
_MISSED_MOVES = 50
#: Rare events may all fall early in a chain, unless the chance of that is smaller than this.
_TOO_EARLY = 1e-12

Kind = Cause | Literal["unfit"]


@dataclass(frozen=True)
class Fault:
    """Why a run cannot pass.

    Attributes:
        kind: What is wrong. "unfit" is for draws that cannot be judged as chains at all.
        column: The first scalar at fault, where there is one.
        final: Whether no later draws could make up for it.
    """

    status: Literal["not_mixing", "undetermined"]
    kind: Kind
    message: str
    column: int | None = None
    final: bool = False


@dataclass(frozen=True)
class Health:
    """Which scalars are judged at one check, and the fault, if any."""

    constant: Bools
    judged: Ints
    fault: Fault | None


def examine(estimates: Estimates, n: int) -> Health:
    """Look over the first `n` kept draws."""
    moments = estimates.moments(n)
    with np.errstate(all="ignore"):
        constant = moments.constant
        fault = (
            _not_finite(estimates, moments, ~np.isfinite(moments.pooled_variance))
            or _never_moved(estimates, n, constant)
            or _frozen(estimates, moments, constant)
            or _not_chains(estimates, moments, constant)
        )
    if fault is None and estimates.table.draws.doubt:
        fault = Fault("undetermined", "unfit", estimates.table.draws.doubt)
    return Health(constant, np.flatnonzero(~constant), fault)


def name_chains(estimates: Estimates, chains: Ints) -> str:
    """``chains 0 and 2``, or ``walker 7``."""
    draws = estimates.table.draws
    noun = "chain" if draws.ensemble is None else "walker"
    labels = draws.labels_of("chain", draws.chains)[chains].tolist()
    if draws.ensemble is not None and len(estimates.members) > 1:
        labels = [
            f"{c} (ensemble {e})" for c, e in zip(labels, draws.ensemble[chains], strict=True)
        ]
    if len(labels) > 1:
        noun += "s"
    return f"{noun} {listing(labels)}"


def _not_finite(estimates: Estimates, moments: Moments, bad: Bools) -> Fault | None:
    if not bad.any():
        return None
    columns = np.flatnonzero(bad)
    chains = np.flatnonzero(~np.isfinite(moments.last[columns] + moments.squares[columns]).all(0))
    if not np.isfinite(moments.origin[columns]).all():
        values = estimates.values(moments.draws, columns[:5])
        chains = np.flatnonzero(~np.isfinite(values).all(axis=(0, 2)))
    # A blank scalar was NaN in every chain, whichever have given it a number since.
    where = ""
    if len(chains) and not estimates.table.blank[bad].any():
        where = f" in {name_chains(estimates, chains)}"
    return Fault(
        "undetermined",
        "not_finite",
        f"There is NaN or infinity among the draws of {listing(estimates.scalars.labels[columns])}"
        f"{where}. Mend the model, or leave the variable out with var_names.",
        int(columns[0]),
        final=True,
    )


def _never_moved(estimates: Estimates, n: int, constant: Bools) -> Fault | None:
    if not constant.any():
        return None
    stuck = stillness(estimates, n, constant).stuck
    if stuck.any():
        column = int(stuck.argmax())
        name = next(name for name, span in estimates.scalars.spans.items() if column < span.stop)
        remedy = "Check the starting point and the step size."
        if name in estimates.table.draws.roles.discrete:
            remedy = (
                "If it cannot change unless another does, sum it out or update them together; if "
                "its value is certain, start it at another or leave it out with var_names."
            )
        return Fault(
            "not_mixing" if n >= _MISSED_MOVES else "undetermined",
            "never_moved",
            f"The free variable {name_scalars(estimates, stuck)} never moved in any chain. "
            f"{remedy}",
            column,
        )
    if constant.all():
        return Fault(
            "undetermined", "unfit", "Every variable is constant, so there is nothing to judge."
        )
    return None


def _frozen(estimates: Estimates, moments: Moments, constant: Bools) -> Fault | None:
    n = moments.draws
    still = moments.still
    long = still >= min(n, max(2 * _MISSED_MOVES, n // 4))
    long[constant] = False
    if not long.any():
        return None
    moves = moments.moves
    usual_moves = moves.sum(axis=1) / np.maximum(np.count_nonzero(moves, axis=1), 1)
    stopped = moves * still >= _MISSED_MOVES * (n - still)
    resting = _awaits_rare_event(moments, long) & (usual_moves <= _RARE_MOVES)[:, None]
    frozen = long & stopped & ~resting
    if not frozen.any():
        return None
    columns = np.flatnonzero(frozen.any(axis=1))
    chains = np.flatnonzero(frozen.any(axis=0))
    labels = listing(estimates.scalars.labels[columns], 3)
    # In a very short run a healthy chain can still be waiting for its first accepted move.
    sure = n >= 2 * _MISSED_MOVES or usual_moves[columns].max() >= _RARE_MOVES / 2
    who = name_chains(estimates, chains).capitalize()
    verb = "is" if len(chains) == 1 else "are"
    return Fault(
        "not_mixing" if sure else "undetermined",
        "frozen",
        f"{who} {verb} frozen: {labels} did not move in the last "
        f"{still[frozen].min():,} draws. More draws are unlikely to help; restart from better "
        "initial values, or with a smaller step.",
        int(columns[0]),
    )


def _awaits_rare_event(moments: Moments, long: Bools) -> Bools:
    """Which chains rest at their scalar's usual value, as a rare indicator does between events.

    `long` marks the ``(scalar, chain)`` that have stood still for a long time.
    """
    n = moments.draws
    moves = moments.moves
    last = moments.last
    # A value that the moving chains mostly sit at lies within one sd of their mean (Cantelli).
    weights = (moves > 0) / np.count_nonzero(moves, axis=1, keepdims=True)
    centre = (weights * moments.mean).sum(axis=1, keepdims=True)
    spread = (weights * (moments.squares / n + (moments.mean - centre) ** 2)).sum(1, keepdims=True)
    resting = scaled(last, moments.exponent) - scaled(moments.origin, moments.exponent)
    usual = (resting - centre) ** 2 <= spread
    # A chain that has moved must be back at the value that it began at, or that the others rest at.
    lowest = np.where(long, last, np.inf).min(axis=1, keepdims=True)
    shared = ((last == lowest) | ~long).all(axis=1, keepdims=True)
    shared = shared & ((moments.first == last) | (long.sum(axis=1, keepdims=True) > 1))
    # An event is two moves, one away and one back.
    by_chance = (1 - moments.still / n) ** np.ceil(moves / 2) > _TOO_EARLY
    return usual & ((moves == 0) | (shared & by_chance))


def _not_chains(estimates: Estimates, moments: Moments, constant: Bools) -> Fault | None:
    """Chains that are copies of each other, or really the draws of a transposed array."""
    if estimates.chains == 1 or constant.all():
        return None
    # The scalar that moves most often shows either best.
    column = int(np.argmax(np.where(constant, -1, moments.moves[:, 0])))
    if estimates.chains >= 100 and _neighbours_agree(moments, column):
        return Fault(
            "undetermined",
            "axes",
            f"Neighbouring chains are nearly equal, as if the {estimates.chains:,} chains were "
            "draws. Arrays must be (chain, draw, ...); emcee's get_chain() needs .swapaxes(0, 1).",
        )
    pair = _identical_pair(estimates, moments, column)
    if pair is None:
        return None
    return Fault(
        "undetermined",
        "identical",
        f"{name_chains(estimates, pair).capitalize()} are identical, so their agreement proves "
        "nothing. Give each chain its own seed, and each file once.",
        final=True,
    )


def _neighbours_agree(moments: Moments, column: int) -> bool:
    """Whether each chain follows from the one before it, as the draws of a chain do."""
    means = moments.mean[column]
    spread = moments.squares[column].mean() / moments.draws + means.var()
    for end in (moments.last, moments.first):
        steps = np.diff(scaled(end, moments.exponent)[column])
        if not np.mean(steps**2) < 0.7 * spread:
            return False
    means_follow = np.mean(np.diff(means) ** 2) < 0.7 * means.var()
    return bool(means_follow and 0.7 * means.var() < 7 * spread / moments.draws)


def _identical_pair(estimates: Estimates, moments: Moments, column: int) -> Ints | None:
    """Two chains with the same draws. Only those whose moments are all equal are read."""
    means = moments.mean[column]
    order = np.argsort(means)
    for at in np.flatnonzero(means[order[1:]] == means[order[:-1]]):
        pair = np.sort(order[at : at + 2])
        alike = all((np.diff(part[:, pair]) == 0).all() for part in (moments.mean, moments.squares))
        if alike and moments.moves[column, pair[0]] > _RARE_MOVES:
            values = estimates.values(moments.draws, np.array([column]))[0]
            if np.array_equal(values[pair[0]], values[pair[1]]):
                return pair
    return None
