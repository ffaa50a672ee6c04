"""`Stop`, and how it halts ``pm.sample`` from inside its callback."""
