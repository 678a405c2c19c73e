"""Chains on the integers, or on finitely many copies of them."""
