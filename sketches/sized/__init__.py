"""Sketches for k-means and k-median whose size follows from k and ε."""
