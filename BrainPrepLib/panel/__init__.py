"""The Qt widgets, one file a section. They keep to what both PythonQt and PySide6 accept."""
