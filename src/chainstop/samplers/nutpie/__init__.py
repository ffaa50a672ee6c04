"""`run_nutpie`."""
