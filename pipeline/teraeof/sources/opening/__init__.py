"""From what the user passed to a field: the dataset, its variables, and what is chosen of them."""
