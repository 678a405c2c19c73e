"""Chains on finitely many states."""
