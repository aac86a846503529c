"""Training examples made from rodent heads."""
