"""How often each stopping rule is wrong, on targets whose truth is known."""
