"""Modes that move: extended EOFs and Hilbert EOFs."""
