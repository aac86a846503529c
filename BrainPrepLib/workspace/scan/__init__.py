"""The open scan, with its results, edits and undo."""
