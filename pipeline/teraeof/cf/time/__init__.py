"""Time axes: their units and calendars, periods, and the pairing of two axes."""
