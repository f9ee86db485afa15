"""Bringing new data to a result: its grid, units, dates and baseline, and then projecting them."""
