"""The training loop, data sets, augmentation and synthesis that all methods share."""
