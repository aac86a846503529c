"""The measures of a result that read many voxels, computed on the device. `quality` says what they mean."""
