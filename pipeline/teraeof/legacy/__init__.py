"""What serves only the results and checkpoints of earlier formats."""
