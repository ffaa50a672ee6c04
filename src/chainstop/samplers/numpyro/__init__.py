"""`run_numpyro`."""
