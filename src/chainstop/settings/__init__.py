"""The keywords that every entry point takes: their names, and their validation."""
