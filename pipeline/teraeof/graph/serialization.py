"""Serializing a task's result so that its large arrays reach the client without being copied.

Results come by way of the scheduler, whose connections use pickle's protocol 4. That copies every
array inside an object of ours, several times over. Arrays in a plain list are sent as they lie,
and Dask also counts them in the worker's memory.
"""

import pickle
from typing import Any

import numpy as np

from teraeof.arrays import Array

# A pickle, and the bytes of the large arrays that it leaves out. It is a plain tuple, so that Dask
# looks inside it and finds the arrays.
SerializedResult = tuple[bytes, list[Array]]

_LARGE_BYTES = 2**17  # a smaller array is quicker to copy than to send apart


def serialize_result(value: Any) -> SerializedResult:
    """Pickle a value, but return its large arrays beside the pickle, sharing their memory."""
    large_arrays: list[Array] = []

    def divert_if_large(buffer: pickle.PickleBuffer) -> bool:
        """Set a large buffer aside. Return True for a small one, which pickle then includes."""
        memory = buffer.raw()
        if memory.nbytes < _LARGE_BYTES:
            return True
        large_arrays.append(np.frombuffer(memory, np.uint8))
        return False

    pickled = pickle.dumps(value, protocol=5, buffer_callback=divert_if_large)
    return pickled, large_arrays


def deserialize_result(result: SerializedResult) -> Any:
    """Return the value that ``serialize_result`` was given.

    Unpickling can run any code, so use this only on the results of our own tasks.
    """
    pickled, large_arrays = result
    return pickle.loads(pickled, buffers=large_arrays)
