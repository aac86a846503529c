"""Scans and results as MRML nodes."""
