"""The worklist, and readers' decisions."""
