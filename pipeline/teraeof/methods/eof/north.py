"""North's rule of thumb for a result, which is defined in ``sampling_errors``."""

from teraeof.methods.eof.sampling_errors import north_table

__all__ = ["north_table"]
