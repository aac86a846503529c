"""ERNet: unsupervised extraction and registration (Su, Qian, He and Kong, 2022)."""
