"""Modes that pair two fields: maximum covariance, canonical correlation and redundancy analysis."""
