"""The field on real patients, by two measures that need no reference."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import peers
from benchmarks.common import OUTPUT, analyse
from benchmarks.field import FACTORS, ours, patch
from benchmarks.tumours import kept
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.geometry import nearest_rigid
from BrainPrepLib.imaging.morphology import grow
from BrainPrepLib.imaging.resample import blur, resample, shrink, spread
from BrainPrepLib.imaging.volume import Grid
from BrainPrepLib.methods.registration.rigid import align_rigidly
from BrainPrepLib.quality import pictures

SMOOTHING_MM = 12.0
SYMMETRIC_GRID = Grid.centred((80, 96, 80), 2.0, (0, -17, 5))
CONTRASTS = ("FLAIR", "T1W", "T2W")
# Under human/. Pairs are an earlier and a later visit; the other scans have no second visit here.
PAIRS = {
    "test": [(f"clinical/patient01_study1_{kind}", f"follow_up/patient01_study2_{kind}") for kind in CONTRASTS],
    "val": [("follow_up/patient19_study1_FLAIR", "mixed/ms19_FLAIR")],
}
OTHERS = {
    "test": ["mixed/ms09_FLAIR", "mixed/adi_T1w", "mixed/adi_T2w"],
    "val": ["mixed/ms20_FLAIR", "mixed/ms20_T1W", *(f"clinical/patient04_study1_{kind}" for kind in CONTRASTS)],
}


@dataclass(eq=False)
class Series:
    file: Path

    @functools.cached_property
    def scan(self):
        return read_volume(self.file)

    @functools.cached_property
    def analysis(self):
        return analyse(self.scan, strip=False)

    @functools.cached_property
    def mask(self):
        return self.analysis.finding.mask

    @functools.cached_property
    def to_template(self):
        return self.analysis.finding.registration.world_to_template

    @functools.cached_property
    def tissue(self):
        """At 2 mm, the brain without CSF: what lies within 22 % of the local median. The same for every tool."""
        small, inside = shrink(self.scan, 2), shrink(self.mask.whole(), 2).data > 0.9
        log_image, tissue = np.log(small.data.clip(1e-3)), inside
        for _ in range(4):
            local = spread(log_image, tissue.astype(np.float32), 8 / small.grid.spacing)
            tissue = inside & (np.abs(log_image - local) < 0.22)
        return small.with_data(tissue.astype(np.float32))

    def log_corrected(self, field):
        return (small := shrink(self.scan.with_data(self.scan.data * field), 2)).with_data(
            np.log(small.data.clip(1e-3))
        )


def left_against_right(series, log_corrected):
    """The largest difference, in percent, between the tissue's smoothed brightness and that at the mirrored place."""
    parts = (log_corrected.with_data(log_corrected.data * series.tissue.data), series.tissue)
    total, weights = (resample(part.moved(series.to_template), SYMMETRIC_GRID).data for part in parts)
    smooth = blur(total, SMOOTHING_MM / 2) / (blur(weights, SMOOTHING_MM / 2) + 1e-9)
    both = np.minimum(weights, weights[::-1]) > 0.5
    return 100 * float(np.expm1(np.abs(smooth - smooth[::-1])[both].max()))


def motion_between(moving, fixed):
    start = nearest_rigid(np.linalg.inv(fixed.to_template) @ moving.to_template, moving.mask.part().grid.centre)
    return align_rigidly(moving.scan, moving.mask, fixed.scan, fixed.mask, [start]).moving_to_fixed


@functools.cache
def overlap(earlier, later):
    """The motion from the earlier scan to the later one; and, at 2 mm, where both masks are at least 3 mm deep."""
    motion = motion_between(earlier, later)
    first, second = (shrink(each.mask.whole(), 2) for each in (earlier, later))
    both = second.with_data((resample(first.moved(motion), second.grid).data > 0.99) & (second.data > 0.5))
    return motion, grow(both, -3).data > 0


def shading_between(earlier, later, log_earlier, log_later):
    """The SD, in percent, of the smoothed log ratio. What lies over three robust SDs from it is left out."""
    motion, inside = overlap(earlier, later)
    ratio, kept = log_later.data - resample(log_earlier.moved(motion), log_later.grid).data, inside
    for _ in range(4):
        smooth = spread(ratio, kept.astype(np.float32), SMOOTHING_MM / log_later.grid.spacing)
        miss = np.abs(ratio - smooth)
        kept = inside & (miss < 3 * 1.4826 * np.median(miss[inside]))
    return 100 * float(smooth[inside].std())


TOOLS = {
    "Uncorrected": lambda series: np.ones_like(series.scan.data),
    "N4, SimpleITK's defaults": lambda series: peers.n4(series.scan, series.mask.whole().data),
    "**NPP**, λ = 0.1": lambda series: series.analysis.preview(0.1).volume("field").data,
}


def coronal_slices(series, fields):
    """Through the temporal lobes, with each tool's field below."""
    mask = series.mask.whole()
    centre = (np.linalg.inv(series.to_template) @ [0, -12, 5, 1])[:3]
    plane, rows = pictures.plane("coronal", centre, pictures.framing(mask)[1]), []
    for field in fields:
        brain = mask.with_data(series.scan.data * field * mask.data)
        grey = pictures.grey(pictures.cut(brain, plane), pictures.display_range(brain.data))
        rows.append([grey, pictures.field_tiles(mask.with_data(field * mask.data), [plane])[0]])
    return pictures.sheet([(series.file.name, [row[n] for row in rows]) for n in range(2)])


def painted_lesions(named):
    """Four lesions in each scan, at 2 mm: two anywhere deep in the brain, and two in a temporal lobe."""
    found = {}
    for number, (kind, series) in enumerate(named):
        scan, mask = shrink(series.scan, 2), shrink(series.mask.whole(), 2)
        mask, plain = mask.with_data(mask.data > 0.5), ours(scan)
        x, y, z = scan.grid.moved(series.to_template).coordinates()
        temporal = (np.abs(np.abs(x) - 45) < 8) & (np.abs(y + 12) < 14) & (np.abs(z + 18) < 8)
        for seed in range(4 * number, 4 * number + 4):
            place, centres = ("in a temporal lobe", temporal) if seed % 4 > 1 else ("anywhere", grow(mask, -12).data)
            share, factor = patch(mask, centres, seed), FACTORS[(seed + number) % len(FACTORS)]
            field = ours(scan.with_data(scan.data * factor**share))
            found.setdefault(f"{kind}, {place}", []).append(kept(field, plain, share, mask.data, factor))
    found["All"] = [value for each in found.values() for value in each]
    rows = [["", "Lesions", "Contrast kept, % (range)", "Under 80 %"]]
    for name, each in found.items():
        rows.append(
            [name, len(each), f"{np.mean(each):.1f} ({min(each):.0f} to {max(each):.0f})", sum(v < 80 for v in each)]
        )
    return rows


def tables(bench):
    names = [*(name for pair in PAIRS[bench.split] for name in pair), *OTHERS[bench.split]]
    every = {name: Series(bench.data / f"human/{name}.nii.gz") for name in names}
    corrected, sheets = {}, []
    for name, series in every.items():
        fields = [tool(series) for tool in TOOLS.values()]
        corrected[name] = [series.log_corrected(field) for field in fields]
        sheets.append(np.asarray(coronal_slices(series, fields)))
    Image.fromarray(np.vstack(sheets)).save(OUTPUT / "patients.png")

    shading = {
        f"`{Path(later).name}`": [
            shading_between(every[earlier], every[later], *both)
            for both in zip(corrected[earlier], corrected[later], strict=True)
        ]
        for earlier, later in PAIRS[bench.split]
    }
    shading["Mean"] = np.mean(list(shading.values()), axis=0)
    yield "shading", [["Later scan", *TOOLS], *([name, *(f"{v:.2f}" for v in row)] for name, row in shading.items())]

    sides = {f"`{Path(n).name}`": [left_against_right(every[n], each) for each in corrected[n]] for n in names}
    sides |= {"Mean": np.mean(list(sides.values()), axis=0), "Worst": np.max(list(sides.values()), axis=0)}
    yield "sides", [["", *TOOLS], *([name, *(f"{v:.1f}" for v in row)] for name, row in sides.items())]

    flairs = [("FLAIR", series) for name, series in every.items() if name.endswith("FLAIR")]
    yield "painted", painted_lesions([*flairs, *(("IXI", Series(subject.entry.file)) for subject in bench.ixi[:4])])
