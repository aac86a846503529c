"""Keeping the scene and the workspace the same."""
