"""Eigensolvers. They see the data only through an operator, and never see xarray or Dask."""
