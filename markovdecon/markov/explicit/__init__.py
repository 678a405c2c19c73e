"""Chains given by a matrix, and discrete descriptions explored into one."""
