"""A mouse's head, painted from ellipsoids, so that the mouse's tests need no scans."""

import functools

import nibabel as nib
import numpy as np
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.volume import Grid, Volume
from support import save

STILL = np.eye(4)
ANATOMY = Grid.centred((80, 48, 64), (0.2, 0.45, 0.2), (0, 0, -1.5))
RUN = Grid.centred((52, 20, 40), (0.3, 0.65, 0.3), (0, 0, -1.5))
STANDARD = Grid.centred((60, 96, 44), 0.2, 0)
CORTEX, BULB, CEREBELLUM, STEM, HIPPOCAMPUS, VENTRICLE, CALLOSUM = range(1, 8)


def move(degrees, mm):
    return affine(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), mm)


def _within(points, centre, radii):
    """Roughly, mm from the surface of an ellipsoid and of its mirror image."""
    both = points * 1.0
    both[..., 0] = np.abs(both[..., 0])
    return (1 - np.linalg.norm((both - centre) / radii, axis=-1)) * min(radii)


def _parts(points):
    outer = {
        STEM: _within(points, (0, -4.5, -1.3), (2.3, 3.8, 1.6)),
        BULB: _within(points, (0.7, 6, 0.3), (1.3, 2.1, 1.5)),
        CEREBELLUM: _within(points, (0, -4.8, 0.9), (3.9, 2, 1.9)),
        CORTEX: _within(points, (0.9, 0.3, 0), (4.2, 5, 2.9)),
    }
    inner = {
        CALLOSUM: 0.16 - np.abs(_within(points, (0.9, 0.3, -0.3), (2.9, 3.5, 2.2))) - (points[..., 2] < 0),
        HIPPOCAMPUS: _within(points, (2.1, -1.6, 0.5), (1.3, 1, 0.9)),
        VENTRICLE: _within(points, (1.2, 1.5, 0.4), (0.45, 1.2, 0.7)),
    }
    return outer, inner


def _points(grid, moved, bent):
    points = transform_points(np.linalg.inv(moved) @ grid.voxel_to_world, np.moveaxis(np.indices(grid.shape), 0, -1))
    return points + bent * np.sin(points[..., [1, 2, 1]] * [0.55, 0.7, 0.7])


def labels(grid=ANATOMY, moved=STILL, bent=0.0):
    found = np.zeros(grid.shape, np.uint8)
    for part in _parts(_points(grid, moved, bent)):
        for label, depth in part.items():
            found[depth > 0] = label
    return Volume(found, grid.voxel_to_world)


@functools.cache
def _texture():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40, 40)), 1.0, mode="wrap")
    return noise / noise.std()


def head(grid=ANATOMY, moved=STILL, *, bent=0.0, fall_off=0.0, stripped=False, seed=0):
    """`bent` is a smooth deformation's size in mm, and `fall_off` that of the log signal for each mm downwards."""
    points = _points(grid, moved, bent)
    outer, inner = _parts(points)
    depth, soft = np.maximum.reduce(list(outer.values())), 0.25 * grid.spacing.min()
    texture = ndimage.map_coordinates(_texture(), np.moveaxis(points * 2, -1, 0), order=1, mode="grid-wrap")
    brain, greys = np.ones(grid.shape), {STEM: 0.8, CEREBELLUM: 0.92, CORTEX: 1, CALLOSUM: 0.7, HIPPOCAMPUS: 1.15}
    for label, part in (outer | inner).items():
        brain += (greys.get(label, 1.7 if label == VENTRICLE else 1.05) - brain) * special.expit(part / soft)
    image = brain * (1 + 0.05 * texture) * special.expit(depth / soft)
    if stripped:
        return Volume((100 * image * (depth > 0)).astype(np.float32), grid.voxel_to_world)
    flesh = special.expit(_within(points, (0, -1, -2.2), (7.3, 14, 6.2)) / soft) * special.expit((-depth - 0.4) / soft)
    image = (image + flesh * (0.45 + 0.13 * texture)) * np.exp(fall_off * points[..., 2])
    noisy = np.abs(image + np.random.default_rng(seed).normal(0, 0.02, grid.shape))
    return Volume((100 * noisy).astype(np.float32), grid.voxel_to_world)


def template(folder):
    return save(head(STANDARD, stripped=True), folder / "template.nii")


def session(root, subject, name, moved=STILL, runs=("bold", "cbv"), frames=3, seed=0):
    """A BIDS session. The head moves a little before its runs."""
    (root / "dataset_description.json").parent.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text('{"Name": "mice", "BIDSVersion": "1.9.0"}')
    folder, stem = root / f"sub-{subject}/ses-{name}", f"sub-{subject}_ses-{name}"
    save(head(moved=moved, fall_off=0.12, seed=seed), folder / f"anat/{stem}_T2w.nii")
    for number, kind in enumerate(runs):
        one = head(RUN, BEFORE_RUNS @ moved, fall_off=0.12, seed=seed + number + 1)
        image = nib.Nifti1Image(np.stack([one.data * (1 + t) for t in range(frames)], 3), one.voxel_to_world)
        image.header.set_xyzt_units("mm", "sec")
        (folder / "func").mkdir(exist_ok=True)
        image.to_filename(folder / f"func/{stem}_task-rest_{kind}.nii")
    return root


BEFORE_RUNS = move((3, -2, 2), (0.3, -0.2, 0.25))
