"""emcee and zeus."""
