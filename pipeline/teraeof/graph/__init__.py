"""Everything that touches Dask: plans, passes, operators, checkpoints and clusters."""
