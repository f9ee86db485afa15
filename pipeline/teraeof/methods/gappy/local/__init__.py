"""Kriging of what the modes leave unexplained."""
