"""Applying a result to rows: each row's label, and the evidence for the exact value."""
