"""Packing a task's result so that its large arrays reach the client without being copied.

Results come by way of the scheduler, whose connections use pickle's protocol 4. That copies every
array inside an object of ours, several times over. Arrays in a plain list are sent as they lie,
and Dask also counts them in the worker's memory.
"""

import pickle
from typing import Any

import numpy as np

from teraeof.arrays import Array

Parcel = tuple[bytes, list[Array]]  # a pickle, and the memory of the arrays that it leaves out

_LARGE_BYTES = 2**17  # a smaller array is quicker to copy than to send apart


def pack(value: Any) -> Parcel:
    """Return a parcel that shares the memory of the value's large arrays."""
    large: list[Array] = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        memory = buffer.raw()
        if memory.nbytes < _LARGE_BYTES:
            return True
        large.append(np.frombuffer(memory, np.uint8))
        return False

    return pickle.dumps(value, protocol=5, buffer_callback=stays_in_pickle), large


def unpack(parcel: Parcel) -> Any:
    """Return the value that one of this run's own tasks packed."""
    pickled, large = parcel
    return pickle.loads(pickled, buffers=large)
