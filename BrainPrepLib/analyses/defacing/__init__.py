"""Removing the face and the ears from a scan, and checking that they are gone."""
