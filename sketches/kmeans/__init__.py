"""The sketch for k-means and k-median that needs only k."""
