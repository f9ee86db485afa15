"""Means, seasonal cycles, trends and scales: gathered in one pass, applied to every slab."""
