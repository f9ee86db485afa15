"""Iterations on small arrays. They see an operator, never xarray or Dask."""
