"""The `brainprep` command."""
