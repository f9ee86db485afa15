"""Modes that pair two fields: maximum covariance and canonical correlation."""
