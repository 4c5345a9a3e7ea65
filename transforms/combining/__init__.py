"""From elements to one sketch, or its result, for each key and window."""
