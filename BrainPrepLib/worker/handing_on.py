"""The worker's tasks for a reader who signs a defaced scan off, or looks at a colleague's offer."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

from BrainPrepLib.analyses.defacing.picture import skin_picture
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging.volume import Patch
from BrainPrepLib.quality.overlap import Comparison, compare
from BrainPrepLib.study.exchange.offers import Offer
from BrainPrepLib.study.inputs.digests import file_digest
from BrainPrepLib.worker.context import Context, Task
from BrainPrepLib.worker.tasks import Process


@dataclass(frozen=True)
class DrawSkin(Task[bytes]):
    """Gives a PNG of the scan and of the stored defaced file, if that file has the given digest."""

    process: Process
    defaced: Path
    digest: str

    def run(self, context: Context) -> bytes:
        finding = context.analysed(self.process.scan_input, self.process.settings).analysis.finding
        assert finding.registration is not None and finding.registration.world_to_mni is not None
        before, after = finding.scan.volume, read_volume(self.defaced)
        if file_digest(self.defaced) != self.digest or after.grid.shape != before.grid.shape:
            raise InputError(f"{self.defaced} is not as BrainPrep wrote it for this scan; reprocess the case")
        after = replace(after, voxel_to_world=before.voxel_to_world)  # a volume of the scene may have been moved
        skin_picture(before, after, finding.registration.world_to_mni).save(file := io.BytesIO(), "PNG")
        return file.getvalue()


@dataclass(frozen=True)
class CompareOffer(Task[Comparison]):
    offer: Offer
    own: Patch
    borrowed: Patch | None = None
    """The lesions of the visit's other series, which are part of `own` and would stay."""

    def run(self, context: Context) -> Comparison:
        offered = self.offer.load_on(self.own.grid)
        if self.borrowed is not None:
            offered = offered.painted(self.borrowed, True)
        return compare(self.own.whole(), offered.whole())
