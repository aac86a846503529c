"""Deciding what to recompute, and running it."""
