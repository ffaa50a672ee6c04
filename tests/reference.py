"""The rule as the design states it: everything recomputed at every check, with peers' estimates."""

import arviz as az
import emcee
import numpy as np

SEVEN = {
    "minAfactor": lambda v: v >= 40,
    "maxArchange": lambda v: v < 0.03,
    "maxGR": lambda v: v < 1.01,
    "minTz": lambda v: v > 1000,
    "maxRhat": lambda v: v < 1.01,
    "minBulkESS": lambda v: v >= 400,
    "minTailESS": lambda v: v >= 400,
}


def tau(x):
    return emcee.autocorr.integrated_time(np.swapaxes(x, 0, 1), tol=0)


def ford(x):
    if len(x) == 1:
        x = x[0, : x.shape[1] // 4 * 4].reshape(4, -1, *x.shape[2:])
    m, n = x.shape[:2]
    within = x.var(axis=1, ddof=1).mean(axis=0)
    between = n * x.mean(axis=1).var(axis=0, ddof=1)
    pooled = (n - 1) / n * within + between / n
    return np.sqrt(pooled / within), m * n * np.minimum(pooled / between, 1)


def by_arviz(function, x, **keywords):
    return np.array(
        [np.asarray(function(x[..., i], **keywords)).item() for i in range(x.shape[-1])]
    )


def values(x, every=50):
    """The seven values for (chain, draw, scalar)."""
    x = np.asarray(x, dtype=float)
    # Exact for data far from zero, and the peers would otherwise lose digits to the offset.
    y = x - x[0, 0]
    n = x.shape[1]
    now = np.maximum(tau(y), 1)
    before = np.maximum(tau(y[:, :-every]), 1) if n > every else np.nan
    gr, tz = ford(y)
    return {
        "minAfactor": (n / now).min(),
        "maxArchange": (abs(now - before) / before).max(),
        "maxGR": gr.max(),
        "minTz": tz.min(),
        "maxRhat": by_arviz(az.rhat, x).max(),
        "minBulkESS": by_arviz(az.ess, x, method="bulk").min(),
        "minTailESS": by_arviz(az.ess, x, method="tail", prob=(0.05, 0.95)).min(),
    }


def stop(x, criteria=SEVEN, every=50, consecutive=5):
    """The kept draws at which a run stops, or None."""
    streaks = dict.fromkeys(criteria, 0)
    for n in range(every, x.shape[1] + 1, every):
        found = values(x[:, :n], every)
        for name, passes in criteria.items():
            streaks[name] = streaks[name] + 1 if passes(found[name]) else 0
        if min(streaks.values()) >= consecutive:
            return n
    return None
