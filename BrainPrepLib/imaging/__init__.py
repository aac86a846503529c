"""Volumes, geometry, resampling, affine refinement and files. No torch."""
