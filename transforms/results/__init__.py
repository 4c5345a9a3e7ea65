"""The steps that ask sketches for results, and that put results to use."""
