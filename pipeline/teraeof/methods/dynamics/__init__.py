"""Methods that recombine the leading PCs by how they behave in time. They read no data."""
