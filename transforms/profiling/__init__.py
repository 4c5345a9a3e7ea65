"""What a first pass learns about bounded rows, and the grid that follows from it."""
