"""Whether the criteria pass: at one check, and for enough checks in a row."""
