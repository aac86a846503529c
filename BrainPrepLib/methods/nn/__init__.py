"""Tensors, layers, devices and weights files."""
