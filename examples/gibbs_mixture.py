"""A run that looks converged at 1,000 draws and is not.

The target is a mixture of three normals with mean 0. Gibbs sampling draws the component and then
theta, and so changes mode only every few hundred draws. A single chain that has not yet left its
first mode has a perfect autocorrelation time, R-hat and ESS, and a mean that is off by 3: no
diagnostic can see a mode that was never visited. Several chains from dispersed starts disagree, and
so are kept going until they have all moved between the modes many times.

    python examples/gibbs_mixture.py
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

import chainstop

WEIGHTS, MEANS, VARIANCE = np.array([0.45, 0.10, 0.45]), np.array([-3.0, 0.0, 3.0]), 1 / 3
BLOCK = 1000


def gibbs(starts: ArrayLike, seed: int) -> Iterator[dict[str, NDArray[np.float64]]]:
    """Blocks of draws, from a chain at each of `starts`."""
    rng = np.random.default_rng(seed)
    theta = np.array(starts, dtype=float)
    while True:
        # The largest of the log probabilities plus Gumbel noise is a draw of the component.
        noisy_weights = np.log(WEIGHTS) + rng.gumbel(size=(BLOCK, len(theta), len(MEANS)))
        block = rng.normal(0, np.sqrt(VARIANCE), (len(theta), BLOCK))
        for draw in range(BLOCK):
            scores = noisy_weights[draw] - (theta[:, None] - MEANS) ** 2 / (2 * VARIANCE)
            block[:, draw] += MEANS[scores.argmax(axis=1)]
            theta = block[:, draw]
        yield {"theta": block}


def one_chain(seed: int = 3) -> chainstop.Report:
    """What R-hat and ESS say of the first 1,000 draws of a chain in the right-hand mode."""
    return chainstop.check(next(gibbs([3.0], seed)), preset="stan")


def several_chains(seed: int = 2) -> tuple[chainstop.Report, chainstop.Report]:
    """The verdicts on sixteen dispersed chains, at 1,000 draws and at their stop."""
    blocks = gibbs(np.linspace(-4, 4, 16), seed)
    monitor = chainstop.Monitor(max_draws=500_000)
    done = monitor.update(next(blocks))
    early = monitor.report
    while not done:
        done = monitor.update(next(blocks))
    return early, monitor.report


def main() -> None:
    early, final = several_chains()
    for title, report in {
        "One chain, 1,000 draws": one_chain(),
        "Sixteen chains, 1,000 draws": early,
        "Sixteen chains, at the stop": final,
    }.items():
        theta = report.parameters.loc["theta"]
        print(f"{title}: mean {theta['mean']:.2f} (truly 0), tau {theta['tau']:.0f}")
        print(report, end="\n\n")


if __name__ == "__main__":
    main()
