"""A BART model. Run in a session of its own, this presses Ctrl-C on itself and its workers."""

import json
import os
import signal
import sys

import numpy as np
import pymc as pm
import pymc_bart as pmb

import chainstop

TUNE, NOISE = 100, 0.2
RNG = np.random.default_rng(1)
X = RNG.uniform(-1, 1, size=(80, 1))
Y = 2 * np.abs(X[:, 0]) + RNG.normal(0, NOISE, len(X))


def fit(callback, draws=5000, **options):
    """The run, and the BART operator, which holds each chain's trees."""
    with pm.Model():
        mu = pmb.BART("mu", X, Y, m=10)
        # It starts far above the noise, so trees that were fitted to its start would show.
        pm.Normal("y", mu, pm.HalfNormal("sigma", 3), observed=Y)
        options = {"chains": 2, "random_seed": 1, "progressbar": False, **options}
        idata = pm.sample(
            draws, tune=TUNE, callback=callback, compute_convergence_checks=False, **options
        )
    return idata, mu.owner.op


def prediction_error(bart):
    """The worst error at three new points. Predicting the mean of y is wrong by 0.8."""
    new = np.array([[-0.8], [0.0], [0.8]])
    drawn = bart.rng_fn(np.random.default_rng(0), new, size=(200,))
    return float(np.abs(drawn.mean(axis=1) - 2 * np.abs(new[:, 0])).max())


if __name__ == "__main__":
    assert os.getpgrp() == os.getpid(), "run this in a session of its own"
    signal.signal(signal.SIGINT, signal.default_int_handler)
    stop = chainstop.Stop(minBulkESS=1e9)

    def press(trace, draw):
        stop(trace, draw)
        if (draw.chain, draw.draw_idx) == (0, TUNE + 300):
            os.killpg(os.getpid(), signal.SIGINT)

    _, bart = fit(press, cores=2)
    trees = [len(batches) for _, batches in bart.all_trees]
    json.dump(
        [stop.report.stopped_by, stop.report.draws, trees, prediction_error(bart)], sys.stdout
    )
