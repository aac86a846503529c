"""Running k-strip on a scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from BrainPrepLib.formats.nifti import write_nifti
from BrainPrepLib.imaging.fourier import to_kspace
from BrainPrepLib.imaging.geometry import Array
from BrainPrepLib.imaging.intensity import Levelled, bright_end, level
from BrainPrepLib.imaging.resample import blur, resample
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Grid, Patch, Volume
from BrainPrepLib.methods import masks
from BrainPrepLib.methods.base import Logic, Progress
from BrainPrepLib.methods.compose import Finding
from BrainPrepLib.methods.kstrip import frames
from BrainPrepLib.methods.kstrip.network import KStripConfig, KStripNetwork
from BrainPrepLib.methods.kstrip.slices import image_array, kspace_tensor
from BrainPrepLib.methods.settings import Settings
from BrainPrepLib.methods.tensors import warp
from BrainPrepLib.methods.weights import Weights

_PAPER_FIELD_MM = 256
_WHOLE_HEAD_MM = 100
_PIXELS_PER_BATCH = 1 << 18
_GUESSED = "The slices' orientation is unknown and was guessed; check the mask, or give it with --axes."


@dataclass(frozen=True)
class _State:
    strength: Volume
    """The network's image, in multiples of its mean."""
    by_slice: bool


class KStripLogic(Logic):
    method = "kstrip"

    def _build(self, weights: Weights) -> KStripNetwork:
        self.network = KStripNetwork(KStripConfig(**weights.config))
        return self.network

    def _predict(self, slices: Array) -> tuple[Array, Array]:
        """For slices (n, h, w): the stripped complex images, and what the mask is a threshold of."""
        batch = max(_PIXELS_PER_BATCH // slices[0].size, 1)
        stripped, strength = [], []
        for start in range(0, len(slices), batch):
            kspace, logits = self.network(kspace_tensor(slices[start : start + batch], self.device))
            stripped.append(image_array(kspace))
            strength.append(np.abs(stripped[-1]) if logits is None else special.expit(image_array(logits).real))
        return np.concatenate(stripped), np.concatenate(strength)

    def _strength(self, small: Volume, frame: Grid, axes: tuple[int, ...]) -> tuple[Array, Array]:
        """The frame's image, and the mean over `axes` of the network's view of the slices along each."""
        image = warp(small, frame).data
        image = (image / bright_end(image)).clip(0, 1.5)
        views = [np.moveaxis(self._predict(np.moveaxis(image, axis, 0))[1], 0, axis) for axis in axes]
        return image, np.mean(views, axis=0)

    def _analyse(self, scan: Scan, settings: Settings, progress: Progress) -> Finding:
        config, grid = self.network.config, scan.volume.grid
        progress(0.3, "Stripping in k-space")
        axis = 2 if scan.raw is not None else grid.slice_axis
        by_slice = scan.raw is not None or float((grid.spacing * grid.shape).min()) < _WHOLE_HEAD_MM
        spacing = np.full(3, 0.6 * config.field_mm / config.size)
        spacing[axis] *= not by_slice
        levelled = level(scan.volume, spacing)
        upright = np.eye(4) if scan.oriented else self._guess_orientation(levelled.volume)
        small = levelled.volume.moved(upright)
        stack = frames.stack(config, small, grid.moved(upright), axis)
        frame = stack if by_slice else frames.cube(config, small)
        if not by_slice and config.wide_width:
            frame = frames.fitted_cube(frame, self._strength(small, frame, (0, 1, 2))[1] > 0.5)
        strength = self._strength(small, frame, (2,) if by_slice else (0, 1, 2))[1]

        # The paper's mean is over one slice of 256 mm. Taking the fullest slice's for all keeps those with
        # little brain from filling with noise; the floor does the same for a stack that has only such slices.
        mean = float(strength.mean(axis=(0, 1)).max()) * (config.field_mm / _PAPER_FIELD_MM) ** 2
        mean = max(mean, 0.22 if config.wide_width else 1e-6)
        to_scan = np.linalg.inv(upright)
        own = None
        if settings.options["kspace_output"] == "network":
            own = self._own_image(scan, levelled, stack.moved(to_scan))
        return Finding(
            scan,
            Patch.of(Volume(np.zeros((1, 1, 1), np.uint8), grid.voxel_to_world)),  # `_adjust` makes it
            flags=() if scan.oriented else (_GUESSED,),
            own_images=partial(_images, scan, own),
            own_files=partial(_files, scan, own, axis),
            partial=by_slice,
            state=_State(Volume(strength / mean, to_scan @ frame.voxel_to_world), by_slice),
        )

    def _guess_orientation(self, small: Volume) -> Array:
        """The orientation in which the mask's edge best follows the dark line of the skull."""
        count = small.data.shape[2]
        middle = small.cropped((slice(None), slice(None), slice(max(count // 2 - 2, 0), count // 2 + 3)))

        def fit(orientation: Array) -> float:
            turned = middle.moved(orientation)
            image, strength = self._strength(turned, frames.stack(self.network.config, turned, turned.grid, 2), (2,))
            mask = strength > 0.5
            cross = ndimage.generate_binary_structure(2, 1)[..., None]
            rim, core = ndimage.binary_dilation(mask, cross) & ~mask, ndimage.binary_erosion(mask, cross)
            if not core.any() or not rim.any():
                return -np.inf
            sureness = float(strength[mask].mean())
            return float(sureness + image[core].mean() - image[rim].mean() - image[core].std())

        return max(frames.possible_orientations(), key=fit)

    def _own_image(self, scan: Scan, levelled: Levelled, stack: Grid) -> Array:
        """The network's stripped image of the complex data, brought back to the scan's grid."""
        data = _complex(scan) / levelled.scale
        sigmas = 0.3 * stack.spacing[0] / scan.volume.grid.spacing
        sigmas[np.abs(scan.volume.grid.world_to_voxel @ stack.voxel_to_world)[:3, 2].argmax()] = 0
        real, imaginary = (resample(scan.volume.with_data(blur(p, sigmas)), stack).data for p in (data.real, data.imag))
        stripped = np.moveaxis(self._predict(np.moveaxis(real + 1j * imaginary, 2, 0))[0], 0, 2)
        real, imaginary = (
            warp(Volume(p, stack.voxel_to_world), scan.volume.grid).data for p in (stripped.real, stripped.imag)
        )
        return np.asarray((real + 1j * imaginary) * levelled.scale)

    def _adjust(self, finding: Finding, settings: Settings) -> Finding:
        state: _State = finding.state
        logits = state.strength.with_data(2.2 * (state.strength.data - settings.options["threshold"]))
        cleaned = masks.clean(logits, by_slice=state.by_slice)
        return replace(finding, mask=masks.mask_on(finding.scan.volume.grid, cleaned.logits), measures=cleaned.measures)


def _complex(scan: Scan) -> Array:
    data = scan.volume.data
    return data.astype(np.complex64) if scan.phase is None else data * np.exp(1j * scan.phase).astype(np.complex64)


def _images(scan: Scan, own: Array | None, mask: Patch) -> dict[str, Patch]:
    if own is not None:
        parts = {"brain": np.abs(own), "phase": np.angle(own)}
        return {name: Patch.filling(scan.volume.with_data(data)) for name, data in parts.items()}
    phase = np.float32(0) if scan.phase is None else scan.phase[mask.box]
    return {"phase": mask.with_data(np.asfortranarray(phase * mask.data, np.float32))}


def _files(scan: Scan, own: Array | None, axis: int, mask: Patch) -> dict[str, Callable[[Path], None]]:
    def write(path: Path) -> None:
        if scan.raw is None:
            stripped = _complex(scan) * mask.whole().data if own is None else own
            kspace = to_kspace(stripped, tuple(n for n in range(3) if n != axis))
            write_nifti(path, scan.volume.with_data(kspace.astype(np.complex64, copy=False)), scan.nifti_geometry)
        elif own is None:
            scan.raw.write(path, scan.raw.coils * mask.whole().data[..., None])
        else:  # each coil gets its share of the combined image
            combined = _complex(scan)
            scan.raw.write(path, scan.raw.coils * (own / np.where(combined == 0, 1, combined))[..., None])

    return {"kspace" + (".nii.gz" if scan.raw is None else scan.raw.extension): write}
