"""Architectures that we did not write, and small problems that are hard on Muon's kind."""
