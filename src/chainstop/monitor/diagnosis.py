"""Telling a broken run from one that is merely short."""

from __future__ import annotations

from chainstop.monitor.faults import Fault
from chainstop.monitor.rule import Rule


def diagnose(rule: Rule, n: int) -> Fault | None:
    """What is wrong with the first `n` kept draws besides their length, if anything."""
    return rule.health(n).fault
