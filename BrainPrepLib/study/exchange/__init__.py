"""Exporting a study, merging ratings back, and fine-tuning weights on a review."""
