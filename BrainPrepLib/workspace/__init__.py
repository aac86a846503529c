"""What the reader is doing: the open scan, edits, undo, saves and ratings. It knows neither MRML nor Qt.

Its state is private, and changes only through named actions. `scene` draws it, and reports what is painted.
"""
