"""What all methods share: the interface, the settings, the result and the table of outputs."""
