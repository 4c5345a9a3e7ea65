"""k-means and k-median from a coreset."""
