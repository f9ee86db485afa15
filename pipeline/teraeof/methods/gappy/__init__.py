"""EOFs of data with gaps, or with a weight for every entry; and filling the gaps."""
