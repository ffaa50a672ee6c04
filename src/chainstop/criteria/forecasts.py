"""The kept draws per chain at which each default criterion should begin to pass."""

from __future__ import annotations

from chainstop.criteria.stats import Stats


def afactor(stats: Stats, least: float) -> float:
    return float(least * stats.tau.max() * stats.draws / stats.tau_draws)


def archange(stats: Stats, most: float) -> float:
    return float(stats.draws * (abs(stats.tau / stats.previous_tau - 1)).max() / most)


def gelman_rubin(stats: Stats, most: float) -> float:
    return float(stats.draws * (stats.gelman_rubin.max() ** 2 - 1) / (most**2 - 1))


def tz(stats: Stats, least: float) -> float:
    return float(stats.draws * least / stats.tz.min())


def rhat(stats: Stats, most: float) -> float:
    return float(stats.draws * (stats.rhat.max() ** 2 - 1) / (most**2 - 1))
