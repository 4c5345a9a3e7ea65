"""From a feed of changes, with repeats and primary keys, to rows that a sketch can take."""
