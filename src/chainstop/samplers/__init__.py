"""Adapters that feed a sampler's draws to the rule and halt it. None imports its sampler early."""
