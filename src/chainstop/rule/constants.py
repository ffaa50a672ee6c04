"""Why a scalar has one value in every chain: by construction, by the data, or by being stuck."""

from dataclasses import dataclass

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.stats.arrays import Bools
from chainstop.stats.energy import only_hamiltonian
from chainstop.wording import listing


@dataclass(frozen=True)
class Stillness:
    """The constant scalars that belong to free variables.

    Attributes:
        stuck: Should have moved, and never did.
        settled: Discrete, and left its start before the kept draws.
        unmoved: Discrete, and never left its start, though others of its variable did. Labels and
            indicators that the data make certain do that whenever they happen to start right.
    """

    stuck: Bools
    settled: Bools
    unmoved: Bools


def stillness(estimates: Estimates, n: int, constant: Bools) -> Stillness:
    """Sort the scalars that are `constant` in the first `n` kept draws."""
    stuck, settled, unmoved = np.zeros((3, len(constant)), bool)
    roles = estimates.table.roles_at(estimates.cut)
    for name, span in estimates.scalars.spans.items():
        still = constant[span]
        elementwise = name in roles.elementwise
        if name in roles.discrete and still.any():
            left = roles.discrete[name]
            settled[span] = still & np.isin(estimates.scalars.elements(name), left)
            never = still & ~settled[span]
            # A count can be pinned at 0 or 1, by a rate of zero or a single trial.
            count = elementwise & ~np.isin(estimates.moments(n).origin[span, 0], (0, 1))
            stuck[span] = never & (count | (still.all() and not left))
            unmoved[span] = never & ~stuck[span]
        elif elementwise:
            stuck[span] = still
        elif name in estimates.table.draws.free:
            stuck[span] = still.all()
    return Stillness(stuck, settled, unmoved)


def name_scalars(estimates: Estimates, which: Bools, most: int = 5) -> str:
    """Their labels, or just the variable's name where all of its scalars are meant."""
    names: list[str] = []
    for name, span in estimates.scalars.spans.items():
        if which[span].all() and estimates.scalars.is_whole(name):
            names.append(name)
        else:
            names += estimates.scalars.labels[span][which[span]].tolist()
    return listing(names, most)


def skipped(estimates: Estimates, n: int, constant: Bools) -> list[str]:
    """Warnings that list the `constant` scalars, each with the reason that it was not judged."""
    if not constant.any():
        return []
    found = stillness(estimates, n, constant)
    blank = constant & estimates.table.blank
    plain = constant & ~(found.stuck | found.settled | found.unmoved | blank)
    kinds = {
        "Skipped as constant: {}.": plain,
        "Skipped as deterministic and NaN in every draw: {}.": blank,
        "Skipped, having moved from the start and then settled on one value in every chain, as a "
        "sure indicator does: {}.": found.settled,
        "Skipped, having never left the start while other elements did: {}. That is right only if "
        "the data make them certain; to be sure, start the chains at other values.": found.unmoved,
    }
    warnings = []
    for text, which in kinds.items():
        warnings += [text.format(names) for names in _by_variable(estimates, which)]
    if unknown := _perhaps_free(estimates, plain):
        warnings.append(
            f"These draws do not say which variables were sampled. If {listing(unknown, 10)} "
            "should have moved, the sampler is stuck and the run has not converged."
        )
    return warnings


def _by_variable(estimates: Estimates, which: Bools) -> list[str]:
    """A phrase for each variable with many elements in `which`, and one that lists all the rest."""
    scalars = estimates.scalars
    phrases = []
    few = which.copy()
    for name, span in scalars.spans.items():
        labels = scalars.labels[span][which[span]]
        size = span.stop - span.start
        if len(labels) > 3:
            few[span] = False
            phrases.append(f"{len(labels):,} of the {size:,} elements of {name}, from {labels[0]}")
    if few.any():
        phrases.append(listing(scalars.labels[few], 10))
    return phrases


def _perhaps_free(estimates: Estimates, constant: Bools) -> list[str]:
    """The wholly constant variables that may be free ones, for all that the draws say."""
    draws = estimates.table.draws
    if draws.free or draws.roles.discrete:
        return []
    # A Hamiltonian sampler moves all its continuous coordinates, or none.
    hamiltonian = only_hamiltonian(draws.sample_stats)
    return [
        name
        for name, span in estimates.scalars.spans.items()
        if constant[span].all() and not (hamiltonian and draws.posterior[name].dtype.kind == "f")
    ]
