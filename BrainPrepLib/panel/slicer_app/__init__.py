"""What only the Slicer application needs."""
