"""Volumes, geometry, resampling and affine refinement. No torch."""
