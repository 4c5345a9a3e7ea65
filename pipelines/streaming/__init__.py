"""Pipelines over Pub/Sub."""
