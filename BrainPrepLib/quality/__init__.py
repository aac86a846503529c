"""Metrics, flags and pictures by which a result is judged."""
