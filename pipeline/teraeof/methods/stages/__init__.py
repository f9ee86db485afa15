"""The five stages that every analysis goes through, in order.

1. ``problem``: open the data, and decide their weights and what to remove from them.
2. ``execution``: choose how to read them within the memory that there is.
3. ``first_pass``: read them once, to check them and to find each cell's mean, cycle and trend.
4. ``eigenproblem``: find the modes.
5. ``labels``: put the modes back on the grid and the time axis.

``dry_run`` stops an analysis after the second stage, to show its plan.
"""
