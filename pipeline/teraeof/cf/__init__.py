"""What labels mean: axes, calendars, bounds and the geometry of grids."""
