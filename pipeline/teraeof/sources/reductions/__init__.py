"""Reductions: means, logarithms and filters that are applied to the data as they are read.

Each wraps a variable's reader in another, so that all later stages see only the reduced values.
``pipeline.py`` applies them in order.
"""
