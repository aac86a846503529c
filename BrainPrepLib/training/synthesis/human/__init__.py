"""Training examples made from human heads."""
