"""All that writes: the stored form of datasets, sealed folders, locks and checkpoints."""
