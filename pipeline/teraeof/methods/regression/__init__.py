"""Regressions between a field and an index: the map on an index, and the index of a map."""
