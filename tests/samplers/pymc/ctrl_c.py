"""Presses Ctrl-C on its own process group, at a random moment of each of several runs."""

import multiprocessing
import os
import random
import signal
import sys
import threading

import numpy as np
from pymc_cases import NEVER, TUNE, convergence_warnings, exact_case

import chainstop


def interrupted_run(case, chains, cores, delay):
    stop, sampling = chainstop.Stop(**NEVER), set()
    timer = threading.Timer(delay, os.killpg, (os.getpid(), signal.SIGINT))

    def both(trace, draw):
        stop(trace, draw)
        if draw.draw_idx == TUNE + chains:
            sampling.add(draw.chain)
            if len(sampling) == chains:
                timer.start()

    with convergence_warnings() as warned:
        idata = stop.attach(case.sample(both, 1_000_000, chains=chains, cores=cores))
    timer.join()
    x = idata["posterior"]["x"].values
    assert x.shape == (chains, stop.report.draws)
    np.testing.assert_array_equal(
        x[:, :130], case.baseline["posterior"]["x"][:chains, : x.shape[1]]
    )
    assert (stop.report.stopped_by, len(warned)) == ("interrupt", 1)
    assert not multiprocessing.active_children()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    print("kept", x.shape)


if __name__ == "__main__":
    assert os.getpgrp() == os.getpid(), "run this in a session of its own"
    signal.signal(signal.SIGINT, signal.default_int_handler)
    case, delays = exact_case(), random.Random(0)
    for _ in range(int(sys.argv[1]) if sys.argv[1:] else 3):
        for chains, cores in [(4, 1), (4, 2), (3, 2), (4, 4)]:
            interrupted_run(case, chains, cores, delays.uniform(0, 0.1))
