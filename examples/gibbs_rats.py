"""Growth curves of 30 rats: a hierarchical model with 66 unknowns, by Gibbs sampling.

The data and model are from Gelfand, Hills, Racine-Poon and Smith (1990). Each rat's weight is a
line in time, with normal errors; intercepts and slopes are bivariate normal, with a Wishart prior
on their precision. BUGS, with independent intercepts and slopes, finds a mean intercept of 106.6
(sd 3.66) and a mean slope of 6.186 (sd 0.109).

The data are in posteriordb as rats_data. Pass them as a CSV file with columns rat, day, weight:

    python examples/gibbs_rats.py RATS.csv
"""

import argparse
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

import chainstop

Floats = NDArray[np.float64]

CHAINS, BLOCK = 4, 50
PRIOR_DEGREES, PRIOR_GUESS = 2, np.diag([100.0, 0.1])  # the Wishart's, and its covariance
DIMS = {
    "line": ["rat", "coefficient"],
    "mean": ["coefficient"],
    "sd": ["coefficient"],
    "correlation": [],
    "sigma": [],
}


def gibbs(days: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[dict[str, Floats]]:
    """Draw after draw of all chains at once. `weights` is ``(rat, day)``."""
    rats = len(weights)
    design = np.column_stack([np.ones_like(days), days])

    def normal(covariance: Floats, count: int) -> Floats:
        """`count` centred draws for each chain's covariance."""
        return rng.normal(size=(CHAINS, count, 2)) @ np.linalg.cholesky(covariance).mT

    mean = rng.uniform([50, 2], [150, 10], (CHAINS, 1, 2))
    precision = np.tile(np.linalg.inv(PRIOR_GUESS), (CHAINS, 1, 1))
    variance = rng.uniform(2, 20, (CHAINS, 1, 1)) ** 2
    while True:
        covariance = np.linalg.inv(design.T @ design / variance + precision)
        lines = (weights @ design / variance + mean @ precision) @ covariance
        lines += normal(covariance, rats)

        mean = lines.mean(axis=1, keepdims=True) + normal(np.linalg.inv(rats * precision), 1)

        scatter = (lines - mean).mT @ (lines - mean) + PRIOR_DEGREES * PRIOR_GUESS
        factors = normal(np.linalg.inv(scatter), rats + PRIOR_DEGREES)
        precision = factors.mT @ factors

        squares = ((weights - lines @ design.T) ** 2).sum(axis=(1, 2), keepdims=True)
        variance = squares / rng.chisquare(weights.size, squares.shape)

        between = np.linalg.inv(precision)
        sd = np.sqrt(between.diagonal(axis1=1, axis2=2))
        yield {
            "line": lines,
            "mean": mean[:, 0],
            "sd": sd,
            "correlation": between[:, 0, 1] / sd.prod(axis=1),
            "sigma": np.sqrt(variance[:, 0, 0]),
        }


def sample(path: Path, seed: int = 1) -> chainstop.Monitor:
    table = pd.read_csv(path).pivot(index="rat", columns="day", values="weight")
    draws = gibbs(table.columns.to_numpy(float), table.to_numpy(float), np.random.default_rng(seed))
    # A Dataset brings labels, so the report can name the worst parameter as line[9, slope].
    coords = {"rat": table.index.to_numpy(), "coefficient": ["intercept", "slope"]}
    monitor = chainstop.Monitor(max_draws=50_000)
    while True:
        block = list(islice(draws, BLOCK))
        variables = {
            name: (["chain", "draw", *dims], np.stack([draw[name] for draw in block], axis=1))
            for name, dims in DIMS.items()
        }
        if monitor.update(xr.Dataset(variables, coords)):
            return monitor


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit growth curves to rats' weights.")
    parser.add_argument("data", type=Path, help="a CSV file with columns rat, day and weight")
    report = sample(parser.parse_args().data).report
    print(report, end="\n\n")
    table = report.parameters[["mean", "sd", "ess_bulk"]]
    print(table[~table.index.str.startswith("line")].round(3))


if __name__ == "__main__":
    main()
