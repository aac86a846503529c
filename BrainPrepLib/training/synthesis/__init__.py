"""Augmentation, and synthetic training examples."""
