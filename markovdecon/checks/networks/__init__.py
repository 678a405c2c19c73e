"""Proofs on several whole coordinates, in exact arithmetic on polyhedral cells."""
