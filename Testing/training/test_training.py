"""A few steps of each recipe. These test the machinery; they train nothing useful."""

import contextlib
import json
import os
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

from BrainPrepLib import resources
from BrainPrepLib.errors import InputError
from BrainPrepLib.formats.files import read_volume
from BrainPrepLib.imaging import pull_network
from BrainPrepLib.imaging.geometry import affine, transform_points
from BrainPrepLib.imaging.labels import as_labels, brain_mask
from BrainPrepLib.imaging.volume import Grid, Volume
from BrainPrepLib.methods.mouse.network import MouseConfig, MouseNetwork
from BrainPrepLib.methods.nn.weights import read_weights, save_weights
from BrainPrepLib.methods.npp import frames
from BrainPrepLib.methods.npp.config import CONFIGS
from BrainPrepLib.methods.registry import METHODS
from BrainPrepLib.quality.overlap import dice
from BrainPrepLib.training.loop import Run, train
from BrainPrepLib.training.recipes.npp import NPPRecipe
from BrainPrepLib.training.recipes.pull import PullNetwork
from BrainPrepLib.training.synthesis.augment import noise_at_scale
from BrainPrepLib.training.synthesis.human import faulty_masks
from BrainPrepLib.training.synthesis.human.bias import patient_example
from BrainPrepLib.training.synthesis.human.ernet_edges import Outliner
from BrainPrepLib.training.synthesis.human.heads import TISSUES, Heads
from BrainPrepLib.training.synthesis.human.patients import patients
from BrainPrepLib.training.synthesis.human.phantoms import synthesise
from BrainPrepLib.training.synthesis.human.pull_examples import Clicks
from BrainPrepLib.training.synthesis.rodent.scanner import echo_planar_distortion
from support import DATA, ROOT, analyse, ball, clean_result, head, mask_dice, needs_data, record, released, run, save

STEPS = ("--steps", 2, "--validate-every", 2)


class Line:
    """The smallest recipe: fit a line."""

    method, patience, stop_at, score = "line", None, None, None

    def __init__(self, run):
        self.config, self.network = {}, torch.nn.Linear(16, 16)

    def losses(self, rng, device, done):
        if self.stop_at is not None and done >= self.stop_at:
            raise KeyboardInterrupt
        x = torch.tensor(rng.normal(size=(8, 16))).float().to(device)
        return {"error": (self.network(x) - 2 * x).square().mean()}

    def validate(self, device):
        error = self.losses(np.random.default_rng(0), device, 0)["error"].item()
        return {"score": -error if self.score is None else self.score}, Image.new("L", (1, 1))


def scores(folder):
    return [json.loads(line)["validation"]["score"] for line in (folder / "log.jsonl").read_text().splitlines()]


def test_training_learns_and_a_resumed_run_equals_an_unbroken_one(tmp_path):
    whole, broken = (Run(tmp_path, tmp_path / name, steps=200, validate_every=20, learning_rate=0.1) for name in "ab")
    expected = train(Line, whole).read_bytes()
    assert scores(whole.folder)[-1] > 0.05 * scores(whole.folder)[0]
    with pytest.raises(KeyboardInterrupt):
        train(type("Broken", (Line,), {"stop_at": 0.45}), broken)
    assert train(Line, broken).read_bytes() == expected
    with pytest.raises(InputError, match="use a new folder"):
        train(Line, Run(tmp_path, whole.folder, seed=1))


def test_a_plateau_halves_the_rate_then_stops(tmp_path):
    train(type("Flat", (Line,), {"patience": 2, "score": 0.0}), Run(tmp_path, tmp_path, steps=100, validate_every=1))
    assert len(scores(tmp_path)) == 7
    assert torch.load(tmp_path / "checkpoint.pt")["plateau"] == (6, 3)


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    save(head(3.0), folder / "a.nii"), save(clean_result().volume("mask"), folder / "a_mask.nii")
    (folder / "data.csv").write_text("file,reference,split\na.nii,a_mask.nii,train\nnever-opened.nii,x.nii,test\n")
    return folder / "data.csv"


@pytest.mark.parametrize("method", [pytest.param("npp", marks=pytest.mark.slow), "kstrip"])
def test_trained_weights_can_be_used(tmp_path, manifest, method):
    bundled = METHODS[method].weights
    assert run("train", method, "--data", manifest, "-o", tmp_path, "--weights", bundled, *STEPS) == 0
    trained = tmp_path / f"{method}.safetensors"
    before, after = (safetensors.torch.load_file(path) for path in (bundled, trained))
    assert any(not torch.equal(before[name], after[name]) for name in before)
    assert (tmp_path / "validation-000002.png").exists()
    assert run("run", manifest.parent / "a.nii", "-o", tmp_path, "--method", method, "--weights", trained) == 0
    assert record(tmp_path / "a")["brain_ml"] == pytest.approx(clean_result().measures["brain_ml"], rel=0.12)


@needs_data
@pytest.mark.slow
def test_one_command_trains_every_part_in_turn_and_can_be_run_again(tmp_path, manifest):
    (tmp_path / "maps.csv").write_text(f"file,contrast\n{DATA / 'human/label_maps/training_seg_01.nii.gz'},labels\n")
    command = ("train", "npp", "--data", manifest, "--data", tmp_path / "maps.csv", "-o", tmp_path, *STEPS)
    assert run(*command, "--weights", METHODS["npp"].weights) == 0
    trained = (tmp_path / "npp.safetensors").read_bytes()
    assert sorted(path.parent.name.split("-")[0] for path in tmp_path.glob("*/npp.safetensors")) == [
        "edge",
        "edge",
        "field",
    ]
    before, after = (
        safetensors.torch.load_file(path) for path in (METHODS["npp"].weights, tmp_path / "npp.safetensors")
    )
    assert {"edge", "field", "encoder"} <= {
        name.split(".")[0] for name in before if not torch.equal(before[name], after[name])
    }
    assert run(*command, "--weights", METHODS["npp"].weights) == 0
    assert (tmp_path / "npp.safetensors").read_bytes() == trained


def test_the_pull_trains_and_resumes_and_numpy_answers_as_torch_does(tmp_path, manifest):
    for steps in (1, 2):
        assert run("train", "pull", "--data", manifest, "-o", tmp_path, "--steps", steps) == 0
    weights, network = read_weights(tmp_path / "pull.safetensors", "pull"), PullNetwork()
    assert len(scores(tmp_path)) == 2 and weights.tensors.keys() == pull_network.bundled_weights().keys()
    read_weights(resources.MODELS / "pull.safetensors", "pull").load_into(network)
    example = Clicks(faulty_masks.load(next(tmp_path.glob("cache/*.npz")))).example(np.random.default_rng(0))
    logits = network(torch.tensor(example.seen)[None], torch.tensor(example.marks)[None])[0].detach().numpy()
    found = pull_network.depth(example.seen, example.marks, pull_network.bundled_weights())
    np.testing.assert_allclose(found, pull_network.MM_PER_LOGIT * logits, atol=1e-2)


def test_a_field_of_an_earlier_design_is_trained_anew_also_from_scans_with_no_labels(tmp_path, manifest):
    earlier = released(tmp_path, "0.6-weights") / "npp.safetensors"
    (tmp_path / "more.csv").write_text(f"file,contrast\n{manifest.parent / 'a.nii'},T1w\n")
    more = (tmp_path / "more.csv",)
    recipe = NPPRecipe(Run(manifest, tmp_path, part="field", start_from=earlier))
    assert recipe.config["all_tissue_field"]
    assert torch.equal(
        recipe.network.tissue_head.weight.half(), read_weights(earlier, "npp").tensors["tissue_head.weight"]
    )

    (patient,) = patients(Run(manifest, tmp_path, more_manifests=more).entries(), analyse(head(3.0)).logic.network)
    assert 0.6 < patient.grey < 0.9
    frame = frames.upright_frame(CONFIGS["bundled"], np.linalg.inv(patient.head.world_to_template))
    example = patient_example(patient, frame, np.random.default_rng(1), torch.device("cpu"))
    painted = example.diseased > 0.5
    assert painted.any() and not painted[..., :2].any()
    healthy_white = (example.white > 0.9) & (example.diseased == 0) & (example.image > 0)
    assert (example.image / example.log_bias.exp())[healthy_white].median() == pytest.approx(1, abs=0.08)


@needs_data
@pytest.mark.slow
def test_the_tissue_network_trains_from_a_label_map(tmp_path):
    (tmp_path / "maps.csv").write_text(f"file,contrast\n{DATA / 'human/label_maps/training_seg_01.nii.gz'},labels\n")
    assert run("train", "tissues", "--data", tmp_path / "maps.csv", "-o", tmp_path, *STEPS) == 0
    trained, bundled = (
        read_weights(folder / "tissues.safetensors", "tissues") for folder in (tmp_path, resources.MODELS)
    )
    assert trained.tensors.keys() == bundled.tensors.keys()
    assert trained.tensors["class_head.weight"].any()


@pytest.mark.parametrize("method", METHODS)
def test_the_default_steps_are_those_of_the_help_and_the_card(capsys, method):
    with contextlib.suppress(SystemExit):
        run("train", "--help")
    spec, card = METHODS[method], (ROOT / f"docs/models/{method}.md").read_text(encoding="utf-8")
    assert f"{method}: {spec.steps}" in " ".join(capsys.readouterr().out.split())
    assert [steps for steps in (spec.steps, *spec.part_steps.values()) if f"{steps:,}" not in card] == []


@needs_data
@pytest.mark.slow
def test_the_edge_trains_alone_and_only_from_fine_freesurfer_labels(tmp_path, manifest, capsys):
    (tmp_path / "maps.csv").write_text(f"file,contrast\n{DATA / 'human/label_maps/training_seg_01.nii.gz'},labels\n")
    bundled = METHODS["npp"].weights
    command = ("train", "npp", "--part", "edge", "--weights", bundled, *STEPS, "-o", tmp_path, "--data", manifest)
    assert run(*command) == 1
    assert "FreeSurfer" in capsys.readouterr().err
    assert run(*command, "--data", tmp_path / "maps.csv") == 0
    before, after = (safetensors.torch.load_file(path) for path in (bundled, tmp_path / "npp.safetensors"))
    assert {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])} == {"edge"}


@pytest.mark.slow
def test_the_mask_trains_without_touching_the_field_or_the_edge(tmp_path, manifest):
    bundled = METHODS["npp"].weights
    command = ("train", "npp", "--part", "mask", "--data", manifest, "-o", tmp_path, *STEPS)
    assert run(*command) == 1
    assert run(*command, "--weights", bundled) == 0
    before, after = (safetensors.torch.load_file(path) for path in (bundled, tmp_path / "npp.safetensors"))
    changed = {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])}
    assert changed
    assert {name.split(".")[0] for name in before} - changed == {"edge", "field"}


@pytest.mark.slow
def test_ernets_outline_follows_the_head_and_not_the_template():
    # ERNet's outline lies about this much beyond the edge that NPP finds.
    result, template = analyse(head(), border=0.75).result(), read_volume(resources.TEMPLATE)
    shifted = affine(offset=[3, 0, 0]) @ result.to_template
    outline = Outliner(template).outline(head(), shifted)
    truth, carried = result.volume("mask"), template.moved(np.linalg.inv(shifted))
    assert mask_dice(outline.with_data(outline.data > 0.5), truth) > mask_dice(carried, truth) + 0.01


@needs_data
@pytest.mark.slow
def test_a_label_map_gets_room_around_its_tissue_and_layers_beyond_that(tmp_path):
    file = DATA / "human/label_maps/training_seg_01.nii.gz"
    (tmp_path / "data.csv").write_text(f"file,contrast\n{file},labels\n")
    made = Heads(Run(tmp_path / "data.csv", tmp_path)).validation(1)[0]
    labels, mask, layers = as_labels(read_volume(file)), made.channels[0], made.appearance[len(TISSUES) :]
    outline_ml = brain_mask(labels).data.sum() * labels.grid.voxel_ml
    assert 1.01 < mask.sum() * made.grid.voxel_ml / outline_ml < 1.04
    csf = made.appearance[list(TISSUES).index("outer csf")] + layers.sum(axis=0)
    assert csf.sum() * made.grid.voxel_ml == pytest.approx((labels.data == 24).sum() * labels.grid.voxel_ml, rel=0.01)
    inside = [np.average(mask, weights=layer) for layer in layers]
    assert inside[0] > inside[1] > inside[2]
    painted = synthesise(made, made.grid, np.random.default_rng(0), spacing=2.0)
    assert dice(painted.mask > 0.5, mask > 0.5) > 0.93
    assert painted.image[painted.white > 0.5].mean() > 5 * painted.image[:3, :3, -3:].mean()


@pytest.mark.slow
def test_ernet_trains_with_the_labels_absent_and_for_another_template(tmp_path):
    scan = save(head(3.0), tmp_path / "a.nii")
    template = save(clean_result().volume("brain"), tmp_path / "template.nii")
    (tmp_path / "data.csv").write_text("file,reference\na.nii,absent.nii\n")
    assert (
        run("train", "ernet", "--data", tmp_path / "data.csv", "-o", tmp_path / "run", "--template", template, *STEPS)
        == 0
    )
    using = ("run", scan, "-o", tmp_path / "out", "--method", "ernet", "--weights", tmp_path / "run/ernet.safetensors")
    assert run(*using) == 1
    assert run(*using, "--template", template) == 0
    edges = ("train", "ernet", "--part", "edge", "--data", tmp_path / "data.csv", "-o", tmp_path / "edges", *STEPS)
    assert run(*edges) == 1
    assert run(*edges, "--weights", METHODS["ernet"].weights) == 0


@pytest.mark.slow
def test_mouse_trains_on_registered_scans_and_the_templates_mask(tmp_path):
    mask = Volume(ball((40, 50, 40), 14), affine(0.3))
    save(mask.with_data(mask.data + np.random.default_rng(0).random(mask.data.shape)), tmp_path / "scans/a.nii")
    options = ("--template", save(mask, tmp_path / "mask.nii"), "--loss", "both", *STEPS)
    assert run("train", "mouse", "--data", tmp_path / "scans", "-o", tmp_path / "run", *options) == 0
    assert len(scores(tmp_path / "run")) == 1


@pytest.mark.slow
def test_a_run_keeps_the_network_of_the_weights_it_started_from(tmp_path):
    config = MouseConfig(widths=(8, 16), neighbours=1)
    start, mask = tmp_path / "start.safetensors", Volume(ball((40, 50, 40), 14), affine(0.3))
    save_weights(start, MouseNetwork(config), method="mouse", config=asdict(config), training={})
    save(mask.with_data(mask.data + 0.1), tmp_path / "scans/a.nii")
    template, folder = save(mask, tmp_path / "mask.nii"), tmp_path / "run"
    common = ("train", "mouse", "--data", tmp_path / "scans", "--template", template, "-o", folder)
    assert run(*common, "--steps", 1, "--weights", start) == 0
    assert run(*common, "--steps", 2) == 0
    assert len(scores(folder)) == 2
    assert read_weights(folder / "mouse.safetensors", "mouse").config == asdict(config)
    assert run(*common, "--steps", 3, "--config", "paper") == 1


def test_noise_varies_as_slowly_through_a_thin_stack_as_along_it():
    frame, rng = Grid.centred((60, 60, 4), (0.2, 0.2, 0.6), 0.0), np.random.default_rng(0)
    fields = np.stack([noise_at_scale(frame, 2.0, rng) for _ in range(20)])
    along, through = (fields[:, 3:] - fields[:, :-3]).std(), np.diff(fields, axis=3).std()
    assert through == pytest.approx(along, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_echo_planar_distortion_moves_signal_along_one_axis_and_keeps_its_sum(seed):
    frame = Grid.centred((90, 60, 90), 0.25, 0.0).moved(affine(np.eye(3)[:, [2, 0, 1]] * [1, -1, 1]))
    places = np.moveaxis(transform_points(frame.voxel_to_world, np.moveaxis(np.indices(frame.shape), 0, 3)), 3, 0)
    moved, gain = echo_planar_distortion(places, frame, np.random.default_rng(seed))
    assert np.count_nonzero(np.abs(moved - places).max(axis=(1, 2, 3)) > 0) == 1
    before, after = (np.exp(-(where**2).sum(axis=0) / 8) for where in (places, moved))
    assert np.abs(after * gain - before).max() > 0.05
    assert (after * gain).sum() == pytest.approx(before.sum(), rel=0.02)


TRAIN_THEN_NAME_THREADS = """
import sys
from pathlib import Path
from BrainPrepLib.cli.main import main

status = main(sys.argv[1:])
print("threads:", *(name.read_text().strip() for name in Path("/proc/self/task").glob("*/comm")))
sys.exit(status)
"""


@pytest.mark.slow
def test_two_ranks_under_torchrun_learn_from_different_examples_and_leave_no_threads(tmp_path):
    (tmp_path / "rank.py").write_text(TRAIN_THEN_NAME_THREADS)
    save(head(3.0), tmp_path / "scans/a.nii")
    arguments = ["train", "ernet", "--data", tmp_path / "scans", *STEPS, "--learning-rate", 1, "--device", "cpu", "-o"]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    command = [sys.executable, *launcher, "--nproc-per-node=2", tmp_path / "rank.py", *arguments, tmp_path / "two"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    said = subprocess.check_output(list(map(str, command)), cwd=ROOT, timeout=300, env={**os.environ, **loopback})
    assert said.count(b"threads:") == 2
    assert b"pt_gloo" not in said and b"gloo_tcp" not in said  # one that outlives training can abort the exit
    assert run(*arguments, tmp_path / "one") == 0
    assert len(scores(tmp_path / "two")) == 1
    assert abs(scores(tmp_path / "two")[0] - scores(tmp_path / "one")[0]) > 1e-3


def test_more_ranks_than_gpus_are_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("BrainPrepLib.training.loop.working_device", lambda name: (torch.device("cuda"), ""))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match="each of the 2 processes needs a GPU of its own, and this machine has 1"):
        train(Line, Run(tmp_path, tmp_path))


def test_training_goes_on_on_the_cpu_when_a_gpu_fails(tmp_path, monkeypatch):
    """The device passes its trial, and then this torch has no code for it."""
    monkeypatch.setattr("BrainPrepLib.training.loop.working_device", lambda name: (torch.device("xpu"), ""))
    assert train(Line, Run(tmp_path, tmp_path / "run", steps=4, validate_every=2)).exists()
