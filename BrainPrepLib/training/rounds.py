"""Training all the parts of a network in turn, each round from the weights of the one before."""

import hashlib
import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from BrainPrepLib.atomic import replacing
from BrainPrepLib.methods.registry import Method
from BrainPrepLib.training.loop import Recipe, Run, train
from BrainPrepLib.training.manifest import NothingToTrainError

_FIRST = "first-round.safetensors"


def train_in_rounds(method: Method, make_recipe: Callable[[Run], Recipe], run: Run, *, steps: int | None) -> Path:
    """The first round is in the run's own folder, which also gets the last one's weights. `steps` is for each round."""
    best = train(make_recipe, replace(run, steps=steps or method.steps_of(run.part)))
    if run.part is not None or not method.rounds:
        return best
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        tqdm.write(f"On several devices, run the next rounds one by one, with --part: {', '.join(method.rounds)}")
        return best
    later = {_digest(path) for path in run.folder.glob(f"*/{best.name}")}
    if _digest(best) not in later:  # else it is a later round's, from before this run was resumed
        shutil.copyfile(best, run.folder / _FIRST)
    weights = run.folder / _FIRST
    for part in method.rounds:
        # A checkpoint holds the frozen parts too, so it can be resumed only from the same weights.
        folder = run.folder / f"{part}-{_digest(weights)}"
        tqdm.write(f"Next: the {part}, in {folder}")
        try:
            weights = train(
                make_recipe,
                replace(
                    run,
                    folder=folder,
                    part=part,
                    follows_on=True,
                    start_from=weights,
                    steps=steps or method.steps_of(part),
                ),
            )
        except NothingToTrainError as error:
            tqdm.write(f"The {part} is left as it is: {error}")
            break
    with replacing(best) as temporary:
        shutil.copyfile(weights, temporary)
    return best


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:8]
