"""Maps of a field on an index."""
