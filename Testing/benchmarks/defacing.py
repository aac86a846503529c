"""Defacing beside Quickshear: what it changes, what it leaves, whether a detector finds a face, and what is flagged.

The skin is found and drawn here with no code of the product's. The pictures show faces, and go to `runs/` only.
"""

import functools
import time
from collections import defaultdict

import numpy as np
from faces import balls, clearance, spilled, turn, wrapped
from PIL import Image
from scipy import ndimage

from benchmarks.common import OUTPUT, Subject, analyse, as_nifti
from BrainPrepLib.analyses.defacing.region import find_face
from BrainPrepLib.analyses.defacing.removal import deface
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import affine, rigid_part, transform_points
from BrainPrepLib.imaging.resample import resample, shrink
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.quality.overlap import dice

VIEW = Grid.centred((120, 72, 160), 1.5, (0, 55, -45))
ENLARGED = 2
USUAL_LANDMARKS = [(31, -35), (-31, -35), (0, -70), (23, -98), (-23, -98)]  # x and z of eyes, nose and mouth's corners
AROUND_MM = 20
DETECTOR_THRESHOLDS = (0.5, 0.2)  # the defaults of CenterFace itself, and of the program `deface`
WHOLE, PARTIAL = "As scanned", "Partial or already defaced"


def found(scan, **options):
    """The mask, the affine, and with `tissues` the tissue map."""
    finding = analyse(scan, **options).finding
    return finding.mask, finding.registration.world_to_mni, finding.tissues


def quickshear(scan, mask):
    """Its default margin is 10 voxels, which leaves most of the face in thick slices. It is given 10 mm."""
    from quickshear import quickshear

    margin = 10 / scan.grid.spacing[scan.grid.axis_along(2)]
    return scan.with_data(np.asarray(quickshear(as_nifti(scan), as_nifti(mask.whole()), margin).dataobj, np.float32))


@functools.cache
def detector():
    from deface.centerface import CenterFace

    return CenterFace(backend="opencv")


class Portrait:
    """The skin from the front. `threshold` parts it from the air."""

    def __init__(self, scan, upright, threshold):
        values = resample(shrink(scan, 1.5).moved(upright), VIEW).data.clip(0, 2 * threshold)
        values = ndimage.gaussian_filter(values, 1.0)[::-1, ::-1, ::-1].T  # down, away from the viewer, to the right
        first = (values > threshold).argmax(axis=1)[:, None]
        inside, outside = (np.take_along_axis(values, at, 1)[:, 0] for at in (first, np.maximum(first - 1, 0)))
        self.seen = inside > threshold
        depth = first[:, 0] - ((inside - threshold) / np.maximum(inside - outside, 1e-6)).clip(0, 1)
        self.depth = np.where(self.seen, depth, VIEW.shape[1])
        down, right = np.gradient(self.depth)
        light = ((1 - 0.4 * down) / np.sqrt(1.16 * (1 + down**2 + right**2))).clip(0) * self.seen
        self.picture = ndimage.zoom(255 * light, ENLARGED, order=1).astype(np.uint8)
        boxes, landmarks = detector()(self.picture, threshold=0.05)
        self.score = float(boxes[:, 4].max(initial=0))
        self.landmarks = landmarks[boxes[:, 4].argmax()].reshape(5, 2) / ENLARGED if len(boxes) else None

    def skin(self):
        """Upright points 1.5 mm beneath the skin, around the detector's five landmarks or else their usual places."""
        rows, columns = np.indices(self.depth.shape)
        from_far_corner = np.stack([columns, self.depth + 1, rows], axis=-1)
        points = transform_points(VIEW.voxel_to_world, np.array(VIEW.shape) - 1 - from_far_corner)
        landmarks = np.array(USUAL_LANDMARKS)
        if self.score >= DETECTOR_THRESHOLDS[0]:
            column, row = np.rint(self.landmarks).astype(int).T
            landmarks = points[row.clip(0, len(points) - 1), column][:, ::2]
        near = np.linalg.norm(points[..., None, ::2] - landmarks, axis=-1).min(axis=-1) < AROUND_MM
        return points[near & self.seen & (points[..., 1] > 45)]


def skin_threshold(scan, mask):
    return 0.25 * float(np.median(scan.data[mask.box][mask.data > 0]))


def turned(scan, motion):
    """The head moves, and the scanner's grid stays."""
    grid = Grid.centred((110, 135, 135), 2, transform_points(motion, scan.grid.centre))
    return resample(shrink(scan, 2).moved(motion), grid)


def like_t2(scan, mask):
    """Fluid becomes bright and white matter dark. Air stays dark."""
    white = np.percentile(scan.data[mask.box][mask.data > 0], 80)
    return scan.with_data(white * np.interp(scan.data / white, [0, 0.1, 0.3, 0.65, 1, 2], [0, 0.1, 1, 0.6, 0.35, 0.6]))


def variations(scan, mask):
    """Each with the motion of the head."""
    yield WHOLE, scan, np.eye(4)
    yield "Tilted by 30°, with T2's contrast", turned(like_t2(scan, mask), motion := turn(25, 10, -15)), motion
    yield "Tilted by 15°, in 6 mm slices", shrink(turned(scan, motion := turn(-12, 5, 8)), [2, 2, 6]), motion


def scores(scan, outcome, brain, skull, skin, upright, *, whole):
    """For each tool: its figures, and its portrait. `skull` is the intracranial space found in the head as scanned."""
    mask, to_mni, tissues = outcome
    threshold, started = skin_threshold(scan, mask), time.process_time()
    ours = deface(Scan(scan), find_face(mask, to_mni))
    own = {"seconds": time.process_time() - started, "flagged": bool(ours.problem)}
    own["dice"] = dice(found(ours.volume)[0].whole().data > 0, mask.whole().data > 0)
    voxels, scanned = scan.grid.voxels_at(transform_points(np.linalg.inv(upright), skin))
    before = Portrait(scan, upright, threshold)
    yield "Not defaced", {"score": before.score} if whole else {}, before
    for tool, after, more in (("**BrainPrep**", ours.volume, own), ("Quickshear", quickshear(scan, mask), {})):
        changed, portrait = after.data != scan.data, Portrait(after, upright, threshold)
        figures = {"brain": np.count_nonzero(changed & (brain | (mask.whole().data > 0)))}
        if tissues is not None:
            figures["clearance"] = clearance(changed, tissues.whole().data > 0, scan.grid.spacing)
            figures["scanned"] = clearance(changed, skull, scan.grid.spacing)
        if whole:
            figures |= {"skin": 100 * np.mean(after.data[tuple(voxels[scanned].T)] != 0), "score": portrait.score}
        yield tool, figures | more, portrait


def failures(scan, mask, to_mni):
    """What is said of each mistake."""
    cases = {
        "Affine pitched by 20°": (scan, mask, turn(-20, 0, 0) @ to_mni),
        "Affine pitched by 90°": (scan, mask, turn(-90, 0, 0) @ to_mni),
        "Affine back to front": (scan, mask, affine(offset=[0, -36, 0]) @ turn(0, 0, 180) @ to_mni),
        "Affine shifted by 25 mm": (scan, mask, affine(offset=[0, -25, 0]) @ to_mni),
        "Mask holds the eyeballs": (scan, spilled(mask, to_mni), to_mni),
        "Nose wrapped around": (wrapped(scan, to_mni), mask, to_mni),
    }
    return {name: deface(Scan(image), find_face(*rest)).problem for name, (image, *rest) in cases.items()}


def lesion_clearance(scan, mask, to_mni):
    """Of a tumour that grows from the skull's base into the nose."""
    lesion = balls(scan.grid, to_mni, [(5, 52, -45)], 14)
    changed = deface(Scan(scan), find_face(mask, to_mni, lesion)).volume.data != scan.data
    return clearance(changed, lesion.whole().data > 0, scan.grid.spacing)


def entries(bench):
    return bench.good_scans() + [e for e in bench.entries if (e.split, e.file.parent.name) == (bench.split, "dicom")]


def summary(figures):
    def of(name, text):
        values = np.array([each[name] for each in figures if name in each])
        return text(values) if len(values) else ""

    return [
        len(figures),
        of("brain", lambda v: f"{v.sum()}"),
        of("clearance", lambda v: f"{v.min():.1f} ({np.sum(v < 5)})"),
        of("scanned", lambda v: f"{v.min():.1f} ({np.sum(v < 5)})"),
        of("skin", lambda v: f"{v.mean():.1f}, {v.max():.1f} ({np.sum(v > 5)})"),
        of("score", lambda v: f"{', '.join(str(np.sum(v >= t)) for t in DETECTOR_THRESHOLDS)} ({v.max():.2f})"),
        of("dice", lambda v: f"{v.mean():.4f}, {v.min():.4f} ({np.sum(v < 0.995)})"),
        of("flagged", lambda v: f"{v.sum()}"),
        of("seconds", lambda v: f"{np.median(v):.2f} ({v.max():.2f})"),
    ]


def tables(bench):
    figures, said, lesions = defaultdict(list), defaultdict(list), []
    for entry in entries(bench):
        original = read_volume(entry.file)
        outcome = mask, to_mni, tissues = found(original, tissues=True)
        upright = rigid_part(to_mni, np.zeros(3), 1.0)
        skin = Portrait(original, upright, skin_threshold(original, mask)).skin()
        whole = np.count_nonzero(skin[:, 2] < -60) * 1.5**2 > 1500  # square millimetres of nose and mouth
        labelled = entry.reference is not None and entry.file.parent.name in ("ixi", "omega")
        brain, pictures = Subject(entry).reference if labelled else mask.whole(), []
        for name, scan, motion in variations(original, mask) if whole else [(PARTIAL, original, np.eye(4))]:
            moved = resample(brain.moved(motion), scan.grid, order=0).data > 0
            own = outcome if scan is original else found(scan, tissues=True)
            skull = None if tissues is None else resample(tissues.whole().moved(motion), scan.grid, order=0).data > 0
            placed = upright @ np.linalg.inv(motion)
            for tool, each, portrait in scores(scan, own, moved, skull, skin, placed, whole=whole):
                figures[name, tool] += [each] if each else []
                pictures.append(portrait.picture)
                print(entry.file.name, name, tool, {key: round(float(value), 4) for key, value in each.items()})
        Image.fromarray(np.hstack(pictures)).save(OUTPUT / f"defacing-{entry.file.name.partition('.')[0]}.png")
        if whole:
            lesions.append(lesion_clearance(original, mask, to_mni))
            for name, problem in failures(original, mask, to_mni).items():
                said[name].append(bool(problem))
    head = ["Heads", "Tool", "Scans", "Brain voxels changed", "Least clearance, mm (under 5)"]
    head += ["The same, by the head as scanned"]
    head += ["Skin left, %: mean, most (over 5)", "Faces found at 0.5, 0.2 (top score)"]
    head += ["Dice of our mask: mean, least (under 0.995)", "Flagged", "CPU seconds (most)"]
    ordered = sorted(figures.items(), key=lambda row: row[0][0] == PARTIAL)
    yield "defacing", [head, *([*names, *summary(each)] for names, each in ordered if each)]
    rows = [[name, f"{sum(flags)} of {len(flags)} flagged"] for name, flags in said.items()]
    rows.append(["A drawn lesion that reaches into the nose", f"least clearance {min(lesions):.1f} mm"])
    yield "defacing-failures", [["On every whole head", "Outcome"], *rows]
