"""Running k-strip on a scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from BrainPrepLib.flags import Code, Flag
from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.frames import Frames
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import bright_end
from BrainPrepLib.imaging.resample import blur, gaussian_matrix, shrink
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods.core import masks
from BrainPrepLib.methods.core.base import Logic, Progress
from BrainPrepLib.methods.core.compose import Finding
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.kstrip import frames
from BrainPrepLib.methods.kstrip.network import KStripConfig, Network, build_network
from BrainPrepLib.methods.kstrip.slices import predict
from BrainPrepLib.methods.nn.conditioning import level
from BrainPrepLib.methods.nn.resampling import enlarge, warp
from BrainPrepLib.methods.nn.weights import Weights

_PAPER_FIELD_MM = 256
_WHOLE_HEAD_MM = 100
# The share of a 256 mm slice that a small brain's largest slice covers. The threshold is a multiple of the mean
# probability, so without this floor it would sink to the noise in a stack that holds little brain.
_LEAST_MEAN = 0.22
_NEIGHBOURS_MM = 3.0  # the Gaussian over which the answers for adjacent slices are averaged
_LEAST_COHERENCE = 0.8
_SEAM_MM = 3.0
_GUESSED = Flag(
    Code.NO_ORIENTATION, "The slices' orientation is unknown and was guessed; check the mask, or give it with --axes."
)
_FAST_PHASE = "The phase turns too fast for the network's resolution, so the mask was found from the magnitude."


@dataclass(frozen=True)
class _State:
    strength: Volume
    """The network's image, in multiples of its mean."""
    by_slice: bool

    def mask(self, grid: Grid, threshold: float) -> tuple[Patch, masks.Cleaned]:
        # 2.2 makes logits of it: a step of 1 in strength is about one from a probability of 0.5 to 0.9.
        logits = self.strength.with_data(2.2 * (self.strength.data - threshold))
        cleaned = masks.clean(logits, by_slice=self.by_slice)
        return masks.mask_on(grid, cleaned.logits), cleaned


@dataclass(frozen=True)
class _Window:
    """The network's complex window, on its own frame, and the mask that it goes with."""

    values: Volume
    mask: Patch

    def within(self, mask: Patch) -> Array:
        """On the box of a mask that the threshold or a reader may have changed: 0 outside it, 1 where it has grown."""
        grid, values = mask.grid.cropped(mask.box), self.values
        real, imaginary = (enlarge(values.with_data(part), grid).data for part in (values.data.real, values.data.imag))
        window = real + 1j * imaginary
        added = mask.data > self.mask.whole().data[mask.box]
        if added.any():  # and near there, or the window's own edge would leave a dark seam
            window += np.maximum(added, 4 * blur(added, _SEAM_MM / grid.spacing)).clip(0, 1) * (1 - window)
        return np.asarray(window * mask.data, np.complex64)


class KStripLogic(Logic):
    method = "kstrip"

    def _build(self, weights: Weights) -> Network:
        self.config = KStripConfig(**weights.config)
        self.network = build_network(self.config)
        return self.network

    def _look(self, small: Volume, frame: Grid, axes: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """The frame's image, and `predict`'s strength and window, averaged over the slices along each of `axes`."""
        image = warp(small.with_data(small.data.real), frame).data
        if np.iscomplexobj(small.data):
            image = image + 1j * warp(small.with_data(small.data.imag), frame).data
        image = image / bright_end(np.abs(image))
        image = image if self.config.complex_input else image.clip(0, self.config.brightest)
        views = [
            [np.moveaxis(part, 0, axis) for part in predict(self.network, np.moveaxis(image, axis, 0), self.device)]
            for axis in axes
        ]
        strength, window = (sum(parts[1:], parts[0]) / len(axes) for parts in zip(*views, strict=True))
        if len(axes) == 1:
            weights = gaussian_matrix(frame.shape[2], _NEIGHBOURS_MM / frame.spacing[2])
            strength, window = (
                part @ (weights / weights.sum(axis=0)).astype(np.float32) for part in (strength, window)
            )
        return image, strength, window

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        config, grid = self.config, scan.volume.grid
        progress(0.3, "Stripping in k-space")
        axis = 2 if scan.raw is not None else grid.slice_axis
        whole_head = float((grid.spacing * grid.shape).min()) >= _WHOLE_HEAD_MM
        by_slice = scan.raw is not None or not whole_head
        spacing = np.full(3, 0.6 * config.field_mm / config.size)
        spacing[axis] *= not by_slice
        levelled = level(scan.volume, spacing)
        upright = np.eye(4) if scan.oriented else self._guess_orientation(levelled.volume)
        head = levelled.volume.moved(upright)
        frame = frames.stack(config, head, grid.moved(upright), axis) if by_slice else frames.cube(config, head)
        notes: tuple[str, ...] = ()
        if config.complex_input and scan.phase is not None:
            small = _shrunk_complex(scan, spacing) / levelled.scale
            if _coherence(head.with_data(small), head, frame) >= _LEAST_COHERENCE:
                head = head.with_data(small)
            else:
                notes = (_FAST_PHASE,)
        axes = (2,) if by_slice else (0, 1, 2)
        if whole_head and config.wide_width:
            frame = frames.fitted(frame, self._look(head, frame, axes)[1] > 0.5, in_plane=by_slice)
        _, strength, window = self._look(head, frame, axes)

        # The paper's mean is over one slice of 256 mm. Taking the fullest slice's for all keeps those with
        # little brain from filling with noise.
        mean = float(strength.mean(axis=(0, 1)).max()) * (config.field_mm / _PAPER_FIELD_MM) ** 2
        mean = max(mean, _LEAST_MEAN if config.wide_width else 1e-6)
        frame_to_world = np.linalg.inv(upright) @ frame.voxel_to_world
        state, own = _State(Volume(strength / mean, frame_to_world), by_slice), None
        if settings.options["kspace_output"] == "network":
            own_mask = state.mask(grid, settings.without_live_value().options["threshold"])[0]
            own = _Window(Volume(window, frame_to_world), own_mask)
        return Finding(
            scan,
            Patch.of(Volume(np.zeros((1, 1, 1), np.uint8), grid.voxel_to_world)),  # `_adjust` makes it
            flags=() if scan.oriented else (_GUESSED,),
            notes=notes,
            own_images=partial(_images, scan, own),
            own_window=None if own is None else lambda mask: np.abs(own.within(mask)),
            own_files=partial(_files, scan, own, axis),
            partial=by_slice,
            state=state,
        )

    def _guess_orientation(self, small: Volume) -> Array:
        """The orientation in which the mask's edge best follows the dark line of the skull."""
        count = small.data.shape[2]
        middle = small.cropped((slice(None), slice(None), slice(max(count // 2 - 2, 0), count // 2 + 3)))

        def fit(orientation: Array) -> float:
            turned = middle.moved(orientation)
            image, strength, _ = self._look(turned, frames.stack(self.config, turned, turned.grid, 2), (2,))
            mask = strength > 0.5
            cross = ndimage.generate_binary_structure(2, 1)[..., None]
            rim, core = ndimage.binary_dilation(mask, cross) & ~mask, ndimage.binary_erosion(mask, cross)
            if not core.any() or not rim.any():
                return -np.inf
            sureness = float(strength[mask].mean())
            return float(sureness + image[core].mean() - image[rim].mean() - image[core].std())

        return max(frames.possible_orientations(), key=fit)

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        mask, cleaned = finding.state.mask(finding.scan.volume.grid, settings.options["threshold"])
        return replace(finding, mask=mask, measures=cleaned.measures, doubt=cleaned.doubt)


def _complex(scan: Scan) -> Array:
    data = scan.volume.data
    return data.astype(np.complex64) if scan.phase is None else data * np.exp(1j * scan.phase).astype(np.complex64)


def _shrunk_complex(scan: Scan, spacing: Array) -> Array:
    data = _complex(scan)
    real, imaginary = (shrink(scan.volume.with_data(part), spacing).data for part in (data.real, data.imag))
    return np.asarray(real + 1j * imaginary)


def _coherence(small: Volume, magnitude: Volume, frame: Grid) -> float:
    """The share of the signal that does not cancel within the frame's pixels."""
    sigmas = np.where(frame.spacing[0] > 1.2 * small.grid.spacing, 0.3 * frame.spacing[0] / small.grid.spacing, 0)
    sigmas[np.abs(small.grid.world_to_voxel @ frame.voxel_to_world)[:3, 2].argmax()] = 0
    real, imaginary, whole = (blur(part, sigmas) for part in (small.data.real, small.data.imag, magnitude.data))
    return float((np.hypot(real, imaginary) * whole).sum() / (whole**2).sum())


def _images(scan: Scan, own: _Window | None, mask: Patch) -> dict[str, Patch]:
    if own is not None:
        phase = np.angle(_complex(scan)[mask.box] * own.within(mask))
    else:
        phase = np.zeros(1) if scan.phase is None else scan.phase[mask.box]
    return {"phase": mask.with_data(np.asfortranarray(phase * mask.data, np.float32))}


def _files(scan: Scan, own: _Window | None, axis: int, mask: Patch) -> dict[str, Callable[[Path], None]]:
    def write(path: Path) -> None:
        window = (mask if own is None else mask.with_data(own.within(mask))).whole().data
        if scan.raw is not None:
            scan.raw.write(path, scan.raw.coils * window[..., None])
            return

        def transformed(image: Array) -> Patch:
            kspace = to_kspace(image * window, tuple(n for n in range(3) if n != axis))
            return Patch.filling(scan.volume.with_data(kspace.astype(np.complex64, copy=False)))

        if (series := scan.frames) is None:
            write_nifti(path, transformed(_complex(scan)), scan.nifti_geometry)
        else:
            each = Frames(mask.grid, series.shape[3], lambda: map(transformed, np.moveaxis(series, 3, 0)))
            write_nifti(path, each, scan.nifti_geometry, scan.frame_seconds)

    return {"kspace" + (".nii.gz" if scan.raw is None else scan.raw.extension): write}
