"""Means and filters, applied to the chunks on their way in."""
