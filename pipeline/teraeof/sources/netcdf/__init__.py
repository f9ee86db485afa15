"""netCDF files as one archive of chunks at known offsets, read without the library's lock."""
