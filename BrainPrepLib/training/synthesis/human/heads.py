"""Training targets made from a scan and its labels, or from a whole-head label map alone."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from tqdm import tqdm

from BrainPrepLib import resources
from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array, affine
from BrainPrepLib.imaging.labels import FREESURFER, as_labels, brain_mask, numbering_of
from BrainPrepLib.imaging.resample import resample, shrink, spread
from BrainPrepLib.imaging.volume import Grid, Volume, bounding_box
from BrainPrepLib.methods.registration.pyramid import Pyramid
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.training.loop import Run
from BrainPrepLib.training.manifest import Entry, split

_SPACING = 2.0
_CACHE_FORMAT = 5
# A label map's outline is the very edge of the tissue painted from it, so any error there cuts brain. This border
# keeps the loss near 0.5 % on such heads, and is less than the labels of real scans leave beyond the image's edge.
_LABEL_MAP_BORDER_MM = 0.45

# The tissues that synthesis paints, by their labels in SynthSeg's whole-head maps.
TISSUES = {
    "white": (2, 41, 7, 46),
    "grey": (3, 42, 17, 53, 18, 54, 11, 50, 26, 58),
    "cerebellar grey": (8, 47),
    "deep grey": (10, 49, 12, 51),
    "stem": (16, 28, 60, 13, 52, 85, 512),
    "ventricle": (4, 43, 5, 44, 14, 15, 72),
    "outer csf": (24,),
    "lesion": (25, 57, 30, 62, 136, 137, 163, 164),
    "vessel": (502, 514),
    "eye": (506, 530),
    "muscle": (507, 508),
    "mucosa": (509,),
    "skin": (511,),
    "bone": (515,),
    "marrow": (516,),
}
GAP_LAYERS = 3
"""The outer CSF beyond the brain's outline is kept apart, in layers: 1 mm, 1 mm, and the rest."""


@dataclass(frozen=True)
class Head:
    """`channels` are (c, i, j, k). Those of `coarse_head` are at 2 mm: the mask, white matter, then `appearance`."""

    channels: Array
    voxel_to_world: Array
    world_to_template: Array

    @property
    def grid(self) -> Grid:
        return Grid(self.channels.shape[1:], self.voxel_to_world)

    @property
    def appearance(self) -> Array:
        """A scan's corrected image (white matter at 1) and log bias; or shares of `TISSUES`, then of `GAP_LAYERS`."""
        return self.channels[2:]

    @property
    def is_scan(self) -> bool:
        return len(self.appearance) == 2

    def mirrored(self) -> "Head":
        """The template is symmetric, so a mirrored head is another head."""
        mirror = affine([-1, 1, 1])
        return Head(self.channels, mirror @ self.voxel_to_world, mirror @ self.world_to_template @ mirror)


class Heads:
    """The human heads of a manifest that have a mask or are a label map."""

    def __init__(
        self,
        run: Run,
        *,
        make: Callable[[Entry, AffineRefiner], Head] | None = None,
        only: Callable[[Entry], bool] = lambda entry: True,
        wanted: str = "rows with a mask or label map in the column 'reference'",
    ) -> None:
        """`make` gives an entry's head, and is `coarse_head` by default. `wanted` says in words what `only` keeps."""
        labelled = [e for e in run.entries() if not e.is_rodent and (e.reference or e.is_label_map)]
        usable = [entry for entry in labelled if entry.split in ("train", "val") and only(entry)]
        training, validation = split(usable, run.manifest, wanted)
        refiner = AffineRefiner(Pyramid(read_volume(resources.TEMPLATE)))
        entries = tqdm(dict.fromkeys(training + validation), "making targets", unit="head", mininterval=1)
        stems = {entry: _prepare(entry, make or coarse_head, refiner, run.folder / "cache") for entry in entries}
        self._scans = [stems[entry] for entry in training if not entry.is_label_map]
        self._label_maps = [stems[entry] for entry in training if entry.is_label_map]
        self._validation = [stems[entry] for entry in validation]

    def draw(self, rng: Generator, *, label_map_share: float) -> Head:
        synthetic = not self._scans or (self._label_maps and rng.random() < label_map_share)
        pool = self._label_maps if synthetic else self._scans
        head = _load(pool[rng.integers(len(pool))])
        return head if rng.random() < 0.5 else head.mirrored()

    def validation(self, most: int) -> list[Head]:
        """Each validation head up to three times."""
        return [_load(stem) for stem in (3 * self._validation)[:most]]


def _prepare(entry: Entry, make: Callable[[Entry, AffineRefiner], Head], refiner: AffineRefiner, cache: Path) -> Path:
    """Make an entry's targets unless the cache has them; `_load` takes the path that is returned."""
    stem = cache / entry.cache_name(_CACHE_FORMAT, make.__name__)
    if not stem.with_suffix(".npz").exists():
        head = make(entry, refiner)
        cache.mkdir(parents=True, exist_ok=True)
        np.save(stem.with_suffix(".npy"), np.ascontiguousarray(head.channels, np.float32))
        with replacing(stem.with_suffix(".npz")) as temporary:  # written last, so that it marks a whole entry
            np.savez(temporary, head.voxel_to_world, head.world_to_template)
    return stem


def _load(stem: Path) -> Head:
    """The voxels are mapped, not read, so a cohort may be larger than memory."""
    with np.load(stem.with_suffix(".npz")) as affines:
        return Head(np.load(stem.with_suffix(".npy"), mmap_mode="c"), affines["arr_0"], affines["arr_1"])


def coarse_head(entry: Entry, refiner: AffineRefiner) -> Head:
    return _from_label_map(entry.file, refiner) if entry.reference is None else _from_scan(entry, refiner)


def _from_scan(entry: Entry, refiner: AffineRefiner) -> Head:
    assert entry.reference is not None
    scan, reference = read_volume(entry.file), read_volume(entry.reference)
    labels = resample(as_labels(reference), scan.grid, order=0)
    if not labels.data.any():
        raise InputError(f"{entry.reference}: marks nothing inside {entry.file.name}; check that the two overlay")
    small = shrink(scan, _SPACING)
    image = small.data.clip(0)
    mask = _share(scan, brain_mask(labels).data)
    numbering = numbering_of(labels.data)
    if numbering is None:
        log_bias = n4_log_bias(small, mask > 0.5)
        white = _bright_core(image / np.exp(log_bias), mask > 0.5)
    else:
        white = _core(_share(scan, np.isin(labels.data, numbering.white)))
        cortex = _share(scan, np.isin(labels.data, numbering.cortex)) > 0.9
        log_bias = tissue_log_bias(small, white > 0.5, cortex)
    image = image / np.exp(log_bias)
    image /= np.median(image[white > 0.5])
    channels = np.stack([mask, white, image, log_bias])
    return Head(channels, small.voxel_to_world, _register(small.with_data(image), mask, refiner))


def _from_label_map(path: Path, refiner: AffineRefiner) -> Head:
    labels = as_labels(read_volume(path))
    if numbering_of(labels.data) is not FREESURFER:
        raise InputError(f"{path}: a row with the contrast 'labels' needs a label map in FreeSurfer's numbering")
    labels = labels.cropped(bounding_box(labels.data, 2))
    voxel_mm = float(labels.grid.spacing.mean())
    distance = ndimage.distance_transform_edt(brain_mask(labels).data == 0, labels.grid.spacing)
    mask = shrink(labels.with_data(np.clip(1 + (_LABEL_MAP_BORDER_MM - distance) / voxel_mm, 0, 1)), _SPACING)
    in_gap = np.isin(labels.data, TISSUES["outer csf"]) & (distance > 0)
    layer = np.rint(distance).clip(1, GAP_LAYERS)
    shares = {name: _share(labels, np.isin(labels.data, values) & ~in_gap) for name, values in TISSUES.items()}
    gap = [_share(labels, in_gap & (layer == number + 1)) for number in range(GAP_LAYERS)]
    t1 = shares["white"] + 0.85 * (shares["stem"] + shares["deep grey"]) + 0.25 * shares["ventricle"]
    t1 += 0.7 * (shares["grey"] + shares["cerebellar grey"] + shares["lesion"]) + 0.25 * shares["outer csf"]
    channels = np.stack([mask.data, _core(shares["white"]), *shares.values(), *gap])
    return Head(channels, mask.voxel_to_world, _register(mask.with_data(t1), mask.data, refiner))


def _share(volume: Volume, where: Array) -> Array:
    """How much of each of a head's voxels is covered by `where`, which is on `volume`'s grid."""
    return shrink(volume.with_data(where), _SPACING).data


def _register(image: Volume, mask: Array, refiner: AffineRefiner) -> Array:
    alignment = refiner.refine(image, mask, refiner.by_moments(image.with_data(mask)))
    return refiner.refine(image, mask, alignment.world_to_template).world_to_template


def _core(share: Array) -> Array:
    """A tissue without its rim, where partial volume would dim it."""
    return np.asarray(np.clip((ndimage.gaussian_filter(share.astype(np.float32), 0.6) - 0.75) / 0.2, 0, 1))


def tissue_log_bias(scan: Volume, white: Array, cortex: Array) -> Array:
    """The smooth field under which white matter, and less strictly cortex, are each of one brightness."""
    log_image = np.log(np.maximum(scan.data, 0.05 * np.median(scan.data[white])))
    prior = white + 0.05 * cortex
    log_bias = np.zeros_like(log_image)
    # Repeated passes undo the flattening that a weighted blur causes at the brain's edge.
    for sigma_mm in (24, 16, 12, 12, 12, 12):
        residual = log_image - log_bias
        residual -= np.where(white, np.median(residual[white]), np.median(residual[cortex]))
        weights = prior / (1 + (residual / 0.25) ** 2)
        log_bias += spread(residual, weights.astype(np.float32), sigma_mm / scan.grid.spacing)
    return log_bias


def n4_log_bias(scan: Volume, mask: Array) -> Array:
    import SimpleITK as sitk

    image = sitk.GetImageFromArray(np.maximum(scan.data, 1e-3 * scan.data.max()))
    image.SetSpacing(scan.grid.spacing[::-1].tolist())
    inside = sitk.GetImageFromArray(mask.astype(np.uint8))
    inside.CopyInformation(image)
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([50, 40, 30])
    n4.Execute(sitk.Shrink(image, [2] * 3), sitk.Shrink(inside, [2] * 3))
    return np.asarray(sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(image)))


def _bright_core(image: Array, mask: Array) -> Array:
    """White matter where there are no labels: in a corrected T1, the brightest 40 % of the brain."""
    return _core(mask & (image > np.percentile(image[mask], 60)))
