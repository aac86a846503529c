"""The measures of a new result that take real work, computed on the device. `quality` says what they mean."""
