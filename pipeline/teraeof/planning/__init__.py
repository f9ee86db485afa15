"""Deciding how a run will go, from the chunks' shapes and the cluster's memory alone.

Begin with ``planner``, which searches for the fastest ``schedule`` that the ``memory`` model says
will fit. ``plan`` shows that schedule to users, and ``refusal`` says what to do if none fits.
"""
