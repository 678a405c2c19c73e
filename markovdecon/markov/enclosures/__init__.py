"""Rigorous bounds on means, for a kernel with one bounded real coordinate."""
