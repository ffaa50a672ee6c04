"""What a checked posterior costs, and how fast the statistics are, each beside its peer."""
