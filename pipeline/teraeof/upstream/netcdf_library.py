"""The netCDF library is not safe for threads, and xarray locks only some of its calls to it."""

import threading

# Held while we open, read or write a file through that library. Our own reader does without it.
NETCDF_LOCK = threading.RLock()
