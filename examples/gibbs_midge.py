"""The mean and variance of nine midges' wing lengths, by Gibbs sampling.

The model is from Hoff, A First Course in Bayesian Statistical Methods (2009), and the lengths
from Grogan and Wirth (1981). Hoff's 1,000 draws put the mean's 2.5%, 50% and 97.5% quantiles at
1.707, 1.804 and 1.901 mm.

The draws are nearly independent, so the default criteria pass within a few hundred. Asking for
a larger tail ESS makes the interval's ends precise too.

    python examples/gibbs_midge.py
"""

import numpy as np

import chainstop

LENGTHS = np.array([1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08])  # mm
PRIOR_MEAN, PRIOR_SD = 1.9, 0.95
PRIOR_SHAPE, PRIOR_RATE = 1 / 2, 0.01 / 2  # of the precision
CHAINS, BLOCK = 4, 100


def sample(seed: int = 1) -> chainstop.Monitor:
    rng = np.random.default_rng(seed)
    n = len(LENGTHS)
    precision = np.geomspace(1, 1000, CHAINS)
    monitor = chainstop.Monitor(max_draws=100_000, minTailESS=5000)
    while True:
        thetas, precisions = np.empty((2, CHAINS, BLOCK))
        for draw in range(BLOCK):
            variance = 1 / (1 / PRIOR_SD**2 + n * precision)
            mean = variance * (PRIOR_MEAN / PRIOR_SD**2 + precision * LENGTHS.sum())
            theta = thetas[:, draw] = rng.normal(mean, np.sqrt(variance))
            rate = PRIOR_RATE + ((LENGTHS - theta[:, None]) ** 2).sum(axis=1) / 2
            precision = precisions[:, draw] = rng.gamma(PRIOR_SHAPE + n / 2, 1 / rate)
        if monitor.update({"theta": thetas, "precision": precisions}):
            return monitor


def main() -> None:
    monitor = sample()
    print(monitor.report, end="\n\n")
    for name, draws in monitor.idata.posterior.data_vars.items():
        print(f"{name}: 2.5%, 50%, 97.5% =", np.quantile(draws, [0.025, 0.5, 0.975]).round(3))


if __name__ == "__main__":
    main()
