"""The linear building blocks from which sketches are made."""
