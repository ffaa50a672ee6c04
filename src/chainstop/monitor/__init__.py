"""The rule. It knows no sampler and no file format."""
