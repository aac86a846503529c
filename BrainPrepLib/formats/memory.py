"""Images that a program already holds: nibabel's and SimpleITK's."""

from typing import Any

import numpy as np

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.itk import scan_of_itk_image
from BrainPrepLib.formats.nifti import placed_by_nifti, without_scaling_error
from BrainPrepLib.imaging.labels import FLOAT32_WHOLE
from BrainPrepLib.imaging.scan import Scan, check_size, make_scan


def scan_of_image(image: Any, *, exact: bool = False) -> Scan:
    """A `Scan` from a nibabel or SimpleITK image, which is left unchanged. `exact` is as for `make_scan`."""
    import nibabel as nib

    if type(image).__module__.startswith("SimpleITK"):
        return scan_of_itk_image(image, exact=exact)
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise InputError(
            f"a {type(image).__name__} has no place in space; give a path, or a nibabel or SimpleITK image"
        )
    if image.affine is None:
        raise InputError("the image has no affine, so its voxels have no size or direction; give it one")
    check_size(image.shape)
    data = np.asarray(image.dataobj)
    if exact:
        data = without_scaling_error(data, image.dataobj)
    # A program may have changed the affine since the header was made, and nibabel then takes the affine.
    if isinstance(image, nib.Nifti1Pair) and np.allclose(image.header.get_best_affine(), image.affine, atol=1e-4):
        return placed_by_nifti(data, image.header, exact=exact)
    return make_scan(data, np.array(image.affine), exact=exact)


def labels_of_image(image: Any) -> Scan:
    """In float32 like any scan, which stored digests are of, unless its labels are too large for that."""
    scan = scan_of_image(image)
    return scan if np.abs(scan.volume.data).max() < FLOAT32_WHOLE else scan_of_image(image, exact=True)
