"""Significance, rotation and resampling: small arrays in, small arrays out."""
