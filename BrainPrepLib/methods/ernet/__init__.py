"""ERNet: unsupervised extraction and registration (Su et al., 2022)."""
