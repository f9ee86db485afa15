"""The lazy arrays of xarray and Dask: finding the stored array behind them, and making our own."""
