"""``sample(resume=...)``: more draws for a run that has ended, from its draws alone."""
