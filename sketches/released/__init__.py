"""Kinds of k-means sketch that stay only so that released programs and files go on working."""
