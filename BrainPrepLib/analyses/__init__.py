"""What is derived from a finished result, such as tissue volumes. `methods/registry.py` lists the analyses."""
