"""How reports and live progress are shown."""
