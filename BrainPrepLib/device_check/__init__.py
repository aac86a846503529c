"""`brainprep check`: the methods on this machine's GPU, against the same on its CPU."""
