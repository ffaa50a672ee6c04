"""The smallest use of Monitor: Gibbs sampling of two normals with correlation 0.9.

Each coordinate is then an AR(1) series with coefficient 0.81, so its autocorrelation time is
(1 + 0.81) / (1 - 0.81) = 9.53.

    python examples/gibbs_bivariate_normal.py
"""

import numpy as np

import chainstop

RHO, CHAINS, BLOCK = 0.9, 4, 100


def sample(seed: int = 1) -> chainstop.Monitor:
    rng = np.random.default_rng(seed)
    spread = np.sqrt(1 - RHO**2)
    y = np.linspace(-10, 10, CHAINS)
    monitor = chainstop.Monitor(max_draws=100_000)
    while True:
        xs, ys = np.empty((2, CHAINS, BLOCK))
        for draw in range(BLOCK):
            x = xs[:, draw] = rng.normal(RHO * y, spread)
            y = ys[:, draw] = rng.normal(RHO * x, spread)
        if monitor.update({"x": xs, "y": ys}):
            return monitor


def main() -> None:
    report = sample().report
    print(report, end="\n\n")
    print(report.parameters[["mean", "sd", "tau"]].round(2))
    print(f"Exactly: mean 0, sd 1, tau {(1 + RHO**2) / (1 - RHO**2):.2f}")


if __name__ == "__main__":
    main()
