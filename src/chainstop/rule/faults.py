"""What makes draws unfit to pass, whatever the criteria say."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.report.data import Cause
from chainstop.rule.constants import name_scalars, stillness
from chainstop.stats.arrays import Bools, Floats, Ints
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
#: The rest have mixed once their means scatter by less than this share of a walker's sd.
_MIXED = 0.25
#: A stray's mean is this many of its own sd from the centre, so it has spent under a third of the
#: run on the far side (Cantelli), and this many times as far as the others' means scatter.
_OWN_SD, _SCATTERS = 1.5, 5
_LEAST_CHAINS = 8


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
    return f"{noun}{'s' if len(labels) > 1 else ''} {listing(labels)}"


def _not_finite(estimates: Estimates, moments: Moments, bad: Bools) -> Fault | None:
    if not bad.any():
        return None
    columns = np.flatnonzero(bad)
    chains = np.flatnonzero(~np.isfinite(moments.last[columns] + moments.squares[columns]).all(0))
    if not np.isfinite(moments.origin[columns]).all():
        values = estimates.values(moments.draws, columns[:5])
        chains = np.flatnonzero(~np.isfinite(values).all(axis=(0, 2)))
    # A blank scalar was NaN in every chain, whichever have given it a number since.
    some = len(chains) and not estimates.table.blank[bad].any()
    where = f" in {name_chains(estimates, chains)}" if some else ""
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
        draws, column = estimates.table.draws, int(stuck.argmax())
        name = next(name for name, span in estimates.scalars.spans.items() if column < span.stop)
        remedy = (
            "If it cannot change unless another does, sum it out or update them together; if its "
            "value is certain, start it at another or leave it out with var_names."
            if name in draws.roles.discrete
            else "Check the starting point and the step size."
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
    n, still = moments.draws, moments.still
    long = still >= min(n, max(2 * _MISSED_MOVES, n // 4))
    long[constant] = False
    if not long.any():
        return None
    moves = moments.moves
    usual_moves = moves.sum(axis=1) / np.maximum(np.count_nonzero(moves, axis=1), 1)
    stopped = moves * still >= _MISSED_MOVES * (n - still)
    frozen = (
        long
        & stopped
        & ~(_awaits_rare_event(moments, long) & (usual_moves <= _RARE_MOVES)[:, None])
    )
    if not frozen.any():
        return None
    columns, chains = np.flatnonzero(frozen.any(axis=1)), np.flatnonzero(frozen.any(axis=0))
    labels = listing(estimates.scalars.labels[columns], 3)
    # In a very short run a healthy chain can still be waiting for its first accepted move.
    sure = n >= 2 * _MISSED_MOVES or usual_moves[columns].max() >= _RARE_MOVES / 2
    who = name_chains(estimates, chains).capitalize()
    return Fault(
        "not_mixing" if sure else "undetermined",
        "frozen",
        f"{who} {'is' if len(chains) == 1 else 'are'} frozen: {labels} did not move in the last "
        f"{still[frozen].min():,} draws. More draws are unlikely to help; restart from better "
        "initial values, or with a smaller step.",
        int(columns[0]),
    )


def _awaits_rare_event(moments: Moments, long: Bools) -> Bools:
    """Which chains rest at their scalar's usual value, as a rare indicator does between events.

    `long` marks the ``(scalar, chain)`` that have stood still for a long time.
    """
    n, moves, last = moments.draws, moments.moves, moments.last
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
    n, chains = moments.draws, estimates.chains
    if chains == 1 or constant.all():
        return None
    column = int(np.argmax(np.where(constant, -1, moments.moves[:, 0])))
    means = moments.mean[column]
    if chains >= 100:
        ends = moments.last, moments.first
        step = [np.diff(scaled(end, moments.exponent)[column]) for end in ends]
        spread = moments.squares[column].mean() / n + means.var()
        if (
            max(np.mean(d**2) for d in step) < 0.7 * spread
            and np.mean(np.diff(means) ** 2) < 0.7 * means.var() < 7 * spread / n
        ):
            return Fault(
                "undetermined",
                "axes",
                f"Neighbouring chains are nearly equal, as if the {chains:,} chains were draws. "
                "Arrays must be (chain, draw, ...); emcee's get_chain() needs .swapaxes(0, 1).",
            )
    order = np.argsort(means)
    for at in np.flatnonzero(means[order[1:]] == means[order[:-1]]):
        pair = np.sort(order[at : at + 2])
        alike = all((np.diff(part[:, pair]) == 0).all() for part in (moments.mean, moments.squares))
        if alike and moments.moves[column, pair[0]] > _RARE_MOVES:
            values = estimates.values(n, np.array([column]))[0]
            if np.array_equal(values[pair[0]], values[pair[1]]):
                return Fault(
                    "undetermined",
                    "identical",
                    f"{name_chains(estimates, pair).capitalize()} are identical, so their "
                    "agreement proves nothing. Give each chain its own seed, and each file once.",
                    final=True,
                )
    return None


def stranded(estimates: Estimates, n: int, judged: Ints) -> Fault | None:
    """Medians are used throughout, so neither the strays nor heavy tails set the scale."""
    if estimates.chains < _LEAST_CHAINS:
        return None
    moments = estimates.moments(n)
    means, sd = moments.mean[judged], np.sqrt(moments.squares[judged] / n)
    offset = abs(means - _median(means))
    far = (offset > _OWN_SD * sd) & (sd > 0)
    if not far.any():
        return None
    scatter = 1.4826 * _median(offset)
    far &= (offset > _SCATTERS * scatter) & (scatter < _MIXED * _median(sd))
    if not far.any():
        return None
    column, chains = int(judged[far.sum(axis=1).argmax()]), np.flatnonzero(far.any(axis=0))
    verb, them = ("is", "it") if len(chains) == 1 else ("are", "them")
    return Fault(
        "not_mixing",
        "strays",
        f"{name_chains(estimates, chains).capitalize()} {verb} stranded away from the rest in "
        f"{estimates.scalars.labels[column]}, and more draws are unlikely to help. Restart {them} "
        f"among the others, or drop {them}, unless that place is a mode that matters.",
        column,
    )


def _median(x: Floats) -> Floats:
    return np.median(x, axis=1, keepdims=True)
