"""Which DICOM files make one scan. Putting their slices in order is left to dcm2niix."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from BrainPrepLib.formats.dicom_files import DicomFile, Header, frame_headers, headers_in

_MIN_SLICES = 4
_MOST_FRAMES_PARSED = 4000  # a thousand take half a second
_LOCALISER_SLICES = 15  # at most, in each of its planes
_LOCALISER_NAME = re.compile(r"locali[sz]er|scout|survey|3.?pl(ane)?.?loc", re.IGNORECASE)


@dataclass(frozen=True)
class DicomSeries:
    """One echo of one series, in one plane; with its phase, real and imaginary parts, if the series has them."""

    headers: tuple[Header, ...]
    planes: int = 1
    """How many planes the whole DICOM series has."""
    phase: "DicomSeries | None" = None
    """A series of its own that holds this one's phase."""

    @property
    def main(self) -> list[Header]:
        """The magnitude's files, or all if there is no magnitude."""
        return [header for header in self.headers if header.part == "magnitude"] or list(self.headers)

    @property
    def first(self) -> Header:
        return self.main[0]

    @property
    def sources(self) -> list[DicomFile]:
        return sorted(header.source for header in self.headers)

    @property
    def places(self) -> list[Path]:
        """The folders that its files are in."""
        return sorted({header.source.path.parent for header in self.headers})

    @property
    def key(self) -> str:
        """A name that tells this series from the others in a zip. It holds nothing about the patient."""
        first = self.first
        plane = np.round(first.orientation or (), 2) + 0.0
        text = repr((first.series, first.echo, first.image_type[2:4], plane.tolist()))
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @property
    def is_stack(self) -> bool:
        """Whether each file is one slice, and says where it lies."""
        placed = all(h.frames == 1 and h.position and h.orientation and h.pixel_spacing for h in self.main)
        return placed and not self._is_tiled

    def frame_by_frame(self) -> "DicomSeries | None":
        """An enhanced series as the stack of its first file's frames, if they lie in one plane."""
        frames = frame_headers(self.first) if 1 < self.first.frames <= _MOST_FRAMES_PARSED else []
        return DicomSeries(tuple(frames)) if frames and len(_by_plane(frames)) == 1 else None

    @property
    def _is_tiled(self) -> bool:
        """Whether each picture holds many slices, as in Siemens's and UIH's mosaics."""
        return bool({"MOSAIC", "VFRAME"} & set(self.first.image_type))

    @property
    def passed_over_as(self) -> str:
        """The reason to leave this series out, such as "localiser". Empty for a scan."""
        first, slices = self.first, len({header.position for header in self.main})
        if first.is_colour:
            return "a colour (RGB) picture"
        if first.frames == 1 and first.position is None and not self._is_tiled:
            return "a screenshot"
        is_thin = self.is_stack and (slices < _MIN_SLICES or (self.planes > 1 and slices <= _LOCALISER_SLICES))
        if is_thin or "LOCALIZER" in first.image_type or _LOCALISER_NAME.search(first.description):
            return "a localiser"
        return ""


def _grouped(headers: Iterable[Header], key: Callable[[Header], Hashable]) -> list[list[Header]]:
    groups: dict[Hashable, list[Header]] = defaultdict(list)
    for header in headers:
        groups[key(header)].append(header)
    return list(groups.values())


def _same_plane(a: Header, b: Header) -> bool:
    """Whether two slices have the same orientation, allowing for rounding in their headers."""
    if a.orientation is None or b.orientation is None:
        return a.orientation == b.orientation
    return a.shape == b.shape and max(abs(x - y) for x, y in zip(a.orientation, b.orientation, strict=True)) < 1e-3


def _by_plane(headers: Sequence[Header]) -> list[list[Header]]:
    planes: list[list[Header]] = []
    for header in headers:
        plane = next((plane for plane in planes if _same_plane(plane[0], header)), None)
        planes.append([header]) if plane is None else plane.append(header)
    return planes


def _by_image(headers: Sequence[Header]) -> list[list[Header]]:
    """Magnitudes of different types are separate images if they cover the same places, as Dixon's water and fat do."""
    kinds = _grouped((header for header in headers if header.part == "magnitude"), lambda h: h.image_type[2:4])
    places = [{header.position for header in kind} for kind in kinds]
    if sum(map(len, places)) == len(set().union(*places)):
        return [list(headers)]
    return [kinds[0] + [header for header in headers if header.part != "magnitude"], *kinds[1:]]


def _joined(pieces: Sequence[list[Header]]) -> list[list[Header]]:
    """One series' files in several folders: pieces that continue each other are joined, and copies are not."""
    wholes: list[tuple[set[object], list[Header]]] = []
    for piece in pieces:
        slots: set[object] = {(h.instance, h.echo, h.part, h.position if h.instance is None else None) for h in piece}
        whole = next((whole for whole in wholes if not whole[0] & slots), None)
        if whole is None:
            wholes.append((slots, list(piece)))
        else:
            whole[0].update(slots)
            whole[1].extend(piece)
    return [headers for _, headers in wholes]


def find_series(places: Iterable[Path]) -> list[DicomSeries]:
    """Every series among the own files of these folders, or in these zips. A phase goes with its magnitude."""
    found = []
    for headers in _grouped((h for place in places for h in headers_in(place)), lambda h: h.series):
        for whole in _joined(_grouped(headers, lambda h: (h.source.path / h.source.member).parent)):
            planes = _by_plane(whole)
            echoes = [echo for plane in planes for echo in _grouped(plane, lambda h: h.echo)]
            found += [DicomSeries(tuple(image), len(planes)) for echo in echoes for image in _by_image(echo)]
    found.sort(key=lambda series: (series.places[0], series.first.number))
    return _with_phases(found)


def _with_phases(found: list[DicomSeries]) -> list[DicomSeries]:
    def acquisition(series: DicomSeries) -> Hashable:
        first = series.first
        start = min((header.position or (), header.acquired) for header in series.main)
        return first.study, first.echo, first.shape, first.frames, len(series.main), start

    phases = {acquisition(series): series for series in found if series.first.part == "phase"}
    paired = [replace(s, phase=phases.get(acquisition(s))) if s.first.part == "magnitude" else s for s in found]
    taken = {id(series.phase) for series in paired}
    return [series for series in paired if id(series) not in taken]


def released_sources(path: Path) -> list[DicomFile]:
    """The files that release 0.2 took for the scan of `path`; their digests are of these alone."""
    headers = headers_in(path.parent)
    own = next((header for header in headers if header.source.path == path), None)
    if own is None:
        return []
    alike = (h for h in headers if (h.series, h.echo, h.image_type[2:4]) == (own.series, own.echo, own.image_type[2:4]))
    return sorted(header.source for header in alike if _same_plane(header, own))
