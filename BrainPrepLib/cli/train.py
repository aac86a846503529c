"""`brainprep train`."""

import argparse
import pkgutil
from dataclasses import replace
from pathlib import Path

from BrainPrepLib.cli.arguments import positive
from BrainPrepLib.errors import UsageError
from BrainPrepLib.methods.core.settings import Settings
from BrainPrepLib.methods.registry import DEVICES, METHODS
from BrainPrepLib.study.exchange.finetune import learn
from BrainPrepLib.study.review.worklist import is_output

_OTHER_NETWORKS = {
    "pull": ("BrainPrepLib.training.recipes.pull:PullRecipe", 9000),
    "tissues": ("BrainPrepLib.training.recipes.tissues:TissueRecipe", 5000),
    "change": ("BrainPrepLib.training.recipes.change:ChangeRecipe", 5000),
}
"""Those that belong to no method, with their recipes and steps."""


def _default_steps() -> str:
    methods = (
        ", ".join([f"{name}: {method.steps}", *(f"its {part} {steps}" for part, steps in method.part_steps.items())])
        for name, method in METHODS.items()
    )
    return "; ".join([*methods, *(f"{name}: {steps}" for name, (_, steps) in _OTHER_NETWORKS.items())])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "method",
        choices=[*METHODS, *_OTHER_NETWORKS],
        help="a method; or the network of the pull, the tissue map or change",
    )
    parser.add_argument(
        "--data",
        type=Path,
        required=True,
        action="append",
        metavar="MANIFEST",
        help="a CSV, or for ernet a folder; may be repeated. Or a reviewed study, to tune weights on its masks",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="a run found here is resumed")
    parser.add_argument("--config", default="bundled", help="bundled (the default) or paper")
    parser.add_argument("--steps", type=positive(int), help=f"of each round. By default {_default_steps()}")
    parser.add_argument("--learning-rate", type=positive(float), default=1.5e-3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate-every", type=positive(int), default=500, metavar="STEPS")
    parser.add_argument("--device", choices=DEVICES, default="auto")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="start from these weights, and their network")
    parser.add_argument(
        "--template",
        type=Path,
        metavar="FILE",
        help="ernet: the stripped template; mouse: the mask of registered scans",
    )
    parser.add_argument("--part", help="one round alone, from --weights. npp: mask, field or edge; ernet: edge")
    parser.add_argument("--loss", help="mouse: dice (the default), bce or both")


def _learn_from_review(arguments: argparse.Namespace) -> int:
    if len(arguments.data) > 1 or arguments.part:
        raise UsageError("a reviewed study is learnt from by itself, without --part or other --data")
    settings = Settings(arguments.method, device=arguments.device, weights=arguments.weights)
    print(learn(arguments.data[0], settings, arguments.output, steps=arguments.steps))
    return 0


def main(arguments: argparse.Namespace) -> int:
    method = METHODS.get(arguments.method)
    if method and method.tuning and is_output(arguments.data[0]):
        return _learn_from_review(arguments)
    from BrainPrepLib.training.loop import Run, train
    from BrainPrepLib.training.rounds import train_in_rounds

    run = Run(
        arguments.data[0],
        arguments.output,
        config=arguments.config,
        learning_rate=arguments.learning_rate,
        seed=abs(arguments.seed),
        validate_every=arguments.validate_every,
        device=arguments.device,
        start_from=arguments.weights,
        template=arguments.template,
        loss=arguments.loss,
        part=arguments.part,
        more_manifests=tuple(arguments.data[1:]),
    )
    if method is not None:
        best = train_in_rounds(method, pkgutil.resolve_name(method.recipe), run, steps=arguments.steps)
    elif arguments.part:
        raise UsageError(f"the network {arguments.method} is trained whole, without --part")
    else:
        recipe, steps = _OTHER_NETWORKS[arguments.method]
        best = train(pkgutil.resolve_name(recipe), replace(run, steps=arguments.steps or steps))
    print(f"The best weights are in {best}")
    return 0
