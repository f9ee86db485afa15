"""Files, stores and xarray objects, seen as an n × p matrix in blocks."""
