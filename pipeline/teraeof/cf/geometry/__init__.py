"""Grids: where the cells are, how large and thick they are, and how two grids compare."""
