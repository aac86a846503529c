"""Reading what has changed since an earlier visit."""
