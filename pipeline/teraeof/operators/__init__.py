"""The data as linear algebra sees them: the survey, the anomalies and the covariance operators."""
