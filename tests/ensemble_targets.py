"""Targets and seeded samplers for the ensemble tests, importable by worker processes."""

import os
import signal

import emcee
import numpy as np

#: Criteria that a small Gaussian meets within a few hundred steps.
QUICK = {"criteria": ["minAfactor", "maxRhat"], "minAfactor": 8, "maxRhat": 1.2, "consecutive": 2}
NEVER = {"criteria": ["minAfactor"], "minAfactor": 1e9}


def gaussian(x):
    return -0.5 * (np.asarray(x) ** 2).sum(axis=-1)


def with_blob(x):
    return gaussian(x), x[0] + 1


def fails_far_out(x):
    if np.abs(x).max() > 6.5:
        raise ZeroDivisionError("too far")
    return gaussian(x)


class AtCall:
    """A Gaussian that does `action` at one of its calls."""

    def __init__(self, call, action):
        self.left, self.action = call, action

    def __call__(self, x):
        self.left -= 1
        if not self.left:
            self.action()
        return gaussian(x)


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def divide_by_zero():
    return 1 / 0


def ball(seed=0, walkers=12, ndim=2):
    return np.random.default_rng(seed).normal(size=(walkers, ndim))


def seeded(seed=0, log_prob=gaussian, walkers=12, ndim=2, vectorize=True, **options):
    sampler = emcee.EnsembleSampler(walkers, ndim, log_prob, vectorize=vectorize, **options)
    if not sampler.iteration:
        sampler.random_state = np.random.RandomState(seed).get_state()
    return sampler


def plain_run(seed, steps, *, thin_by=1, tune=False, **options):
    """A sampler after emcee's own run_mcmc."""
    sampler = seeded(seed, **options)
    sampler.run_mcmc(ball(seed, sampler.nwalkers, sampler.ndim), steps, thin_by=thin_by, tune=tune)
    return sampler


def whole(run, name, group="posterior"):
    """A variable with its burn-in, as ``(step, walker, ...)``."""
    groups = [f"warmup_{group}", group] if run.report.burn else [group]
    return np.concatenate([run.idata[g][name].values for g in groups], axis=1).swapaxes(0, 1)


def whole_chain(run):
    return np.stack([whole(run, name) for name in run.idata["posterior"].data_vars], axis=-1)


def length(run):
    return run.report.burn + run.report.draws


class Shrinking(emcee.moves.StretchMove):
    """A move whose tuning changes every later step."""

    def tune(self, state, accepted):
        self.a += 0.01 * (accepted.mean() - 0.5)
