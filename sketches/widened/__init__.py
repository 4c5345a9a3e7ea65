"""Sketches that take points beyond their bounds."""
