"""Writing a run to disk as it goes, whatever the sampler."""
