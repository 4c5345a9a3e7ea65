"""Pipelines over files."""
