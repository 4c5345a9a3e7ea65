"""The elements of a user's pipeline, read with the checks in `rows`. Nothing here needs Beam."""
