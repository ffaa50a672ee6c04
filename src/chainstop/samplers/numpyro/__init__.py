"""`run_numpyro`, and the compiled chains that it shares with PyMC's samplers on JAX."""
