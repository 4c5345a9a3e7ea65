"""From tables of raw values to batches of checked rows. Nothing here needs Beam."""
