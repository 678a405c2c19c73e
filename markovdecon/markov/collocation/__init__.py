"""Kernels with real coordinates as matrices, on grids that are refined and then checked along paths."""
