"""CSV tables as spreadsheets save them: dates in the first column, a series in each other."""
