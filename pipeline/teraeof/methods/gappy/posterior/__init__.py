"""What follows from a finished fit: orthonormal modes, their variances and their errors."""
