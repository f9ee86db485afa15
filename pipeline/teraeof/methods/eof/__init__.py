"""EOFs of complete data, with their significance, intervals and rotation."""
