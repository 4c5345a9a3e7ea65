"""Files and messages as Arrow tables."""
