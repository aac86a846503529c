"""The window that hosts the panel without the Slicer application."""
