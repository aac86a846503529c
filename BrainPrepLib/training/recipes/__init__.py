"""For each network: its examples, its losses and its validation."""
