"""The statistics of a run's draws, computed once and shared by all criteria."""
