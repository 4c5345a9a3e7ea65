"""The second frequency moment."""
