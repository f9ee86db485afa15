"""Many files as one dataset, whatever their format: listing, choosing and joining them."""
