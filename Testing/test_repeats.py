"""If a remembered result were given for another input, the tests of the methods could not fail."""

from dataclasses import replace

import numpy as np
import torch

from BrainPrepLib.imaging.geometry import affine
from BrainPrepLib.imaging.scan import Scan
from BrainPrepLib.imaging.volume import Patch, Volume
from repeats import remembered


def test_a_step_runs_again_for_any_change_of_its_input_and_for_no_copy():
    def scan(data, shift=0.0):
        return Scan(Volume(data.copy(), affine(offset=shift)))

    data, network, calls = np.eye(4, dtype="f4")[..., None].repeat(4, 2), torch.nn.Identity(), []
    step = remembered(lambda *_, **__: calls.append(None) or len(calls), 20)
    first = scan(data)
    assert [step(network, first), step(network, scan(data))] == [1, 1]
    others = [scan(data[::-1]), scan(data.astype("f8")), scan(data, 1e-9), replace(first, oriented=False)]
    others += [replace(first, lesion=Patch.of(first.volume)), torch.tensor([0.0]), torch.tensor([1.0])]
    assert [step(network, each) for each in others] == list(range(2, 9))
    assert [step(torch.nn.Identity(), first), step(network, first, quick=True)] == [9, 10]
    first.volume.data[0, 1, 2] = 1
    assert step(network, first) == 11
