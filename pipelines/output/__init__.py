"""Results as records, files and tables."""
