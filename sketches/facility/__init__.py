"""Uniform facility location."""
