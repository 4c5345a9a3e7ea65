"""What every sketch shares: the verbs, the grid, results, errors and the file format."""
