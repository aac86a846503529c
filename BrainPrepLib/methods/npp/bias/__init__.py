"""NPP's multiplier field: the fits, the networks that guide them, and earlier designs."""
