"""What a dataset's labels mean under the CF conventions: axes, units, calendars and grids."""
