"""The rule that decides whether a run has converged.

Begin with `rule.py` for what a rule is, `defaults.py` for the default one, and `stopping.py` and
`streaks.py` for how it is applied.
"""
