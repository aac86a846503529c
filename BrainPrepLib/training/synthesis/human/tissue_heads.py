"""The heads that the tissue network learns from: label maps, labelled scans, and visits with no labels."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.labels import FREESURFER, as_labels, numbering_of
from BrainPrepLib.imaging.morphology import close, depth_in, fill_holes, grow, largest_component
from BrainPrepLib.imaging.resample import blur, resample, shrink
from BrainPrepLib.imaging.scan import make_scan
from BrainPrepLib.imaging.volume import Volume, bounding_box
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.nn.resampling import enlarge
from BrainPrepLib.methods.npp.logic import NPPLogic
from BrainPrepLib.methods.npp.pipelines import WHITE_MATTER
from BrainPrepLib.methods.registration.refine import AffineRefiner
from BrainPrepLib.training.manifest import Entry
from BrainPrepLib.training.synthesis.human.edge_patches import painted_tissues
from BrainPrepLib.training.synthesis.human.heads import TISSUES, Head, coarse_head
from BrainPrepLib.training.synthesis.human.model_labels import rigid_motion, unlabelled_visits

LABEL_MAP_CHANNELS = 4
_AROUND_MM = 36
_SPINAL_CORD = 512
_CISTERN_MM = 14.0  # closing the brain by this much bridges its fissures and cisterns, as the dura does


def has_tissue_labels(entry: Entry) -> bool:
    return numbering_of(as_labels(read_volume(entry.reference or entry.file)).data) is not None


def tissue_head(entry: Entry, refiner: AffineRefiner) -> Head:
    """Its first channel is the tissue map. The second is the depth in a smooth envelope around the brain.

    A label map then has the depth inside its skull, and `painted_tissues`. A scan has its image with the bias removed.
    """
    labels, coarse = as_labels(read_volume(entry.reference or entry.file)), coarse_head(entry, refiner)
    if (numbering := numbering_of(labels.data)) is None:
        raise InputError(f"{entry.reference}: tissues are learnt from labels in FreeSurfer's or MUSE's numbering")
    labels = labels.cropped(bounding_box(numbering.tissue(labels.data), np.ceil(_AROUND_MM / labels.grid.spacing)))
    classes = numbering.tissue_map(np.where(labels.data == _SPINAL_CORD, FREESURFER.white[0], labels.data))
    envelope = _depth(close(_at_2_mm(labels.with_data(classes > 0)), _CISTERN_MM), labels)
    if entry.is_label_map:
        inside = _at_2_mm(labels.with_data((classes > 0) | np.isin(labels.data, TISSUES["outer csf"])))
        inside = close(inside.with_data(largest_component(grow(grow(inside, -3), 3).data > 0)), 6)
        appearance = [_depth(inside, labels), painted_tissues(labels.data)]
    else:
        log_bias = enlarge(Volume(coarse.appearance[1], coarse.voxel_to_world), labels.grid).data
        image = resample(read_volume(entry.file), labels.grid).data.clip(0) / np.exp(log_bias)
        appearance = [image / np.median(image[np.isin(labels.data, numbering.white)])]
    return Head(np.stack([classes, envelope, *appearance]), labels.voxel_to_world, coarse.world_to_template)


def _at_2_mm(mask: Volume) -> Volume:
    small = shrink(mask, 2.0)
    return small.with_data(fill_holes(small.data >= 0.5))


def _depth(mask: Volume, like: Volume) -> Array:
    return enlarge(mask.with_data(depth_in(mask, smoothing=1.0).astype(np.float32)), like.grid).data


def aligned_visits(entries: Sequence[Entry]) -> Iterator[list[Head]]:
    """The series of each unlabelled visit that has several, in one world. The channels are the mask and the image."""
    settings = Settings("npp", {"strip": False})
    for visit in (visit for visit in unlabelled_visits(entries) if len(visit) > 1):
        logic, first = NPPLogic(settings, torch.device("cpu")), None
        heads: list[Head] = []
        for entry in visit:
            scan = read_volume(entry.file)
            with torch.no_grad():
                result = logic.run(make_scan(scan.data, scan.voxel_to_world), settings)
            mask, image = (shrink(result.images[role].whole(), 1.0) for role in ("mask", "brain"))
            fine = resample(image, image.grid.respaced(1.0))
            first = first or (fine, result.to_template)
            to_first = rigid_motion(fine, first[0]) if heads else np.eye(4)
            channels = np.stack([blur(mask.data, 0.5), image.data.clip(0) / WHITE_MATTER])
            heads.append(Head(channels, to_first @ image.voxel_to_world, np.asarray(first[1])))
        yield heads
