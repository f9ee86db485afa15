"""The low-rank model of data with gaps: its factors, the observations, and least squares."""
