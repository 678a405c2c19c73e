"""Kernels on an interval times the integers."""
