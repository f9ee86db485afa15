"""Arithmetic on a result's own modes, which reads no data."""
