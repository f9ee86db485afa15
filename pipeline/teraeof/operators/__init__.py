"""The data as linear algebra sees them: the first pass, the anomalies, and their covariance."""
