"""The folder that ``sample(checkpoint=...)`` writes. Nothing here knows any sampler or model."""
