"""Everything that runs Dask: passes over the data, their tasks, the cache and the cluster.

Begin with ``passes.py``, which is what the layers above call.
"""
