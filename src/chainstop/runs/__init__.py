"""A live or a saved run, from its first draw to its report."""
