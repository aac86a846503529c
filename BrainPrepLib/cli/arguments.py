"""Arguments that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from BrainPrepLib.errors import BrainPrepError, InputError
from BrainPrepLib.methods.registry import DEVICES, METHODS, Option
from BrainPrepLib.methods.settings import Settings

_OPTIONS = {option.name: option for method in METHODS.values() for option in method.options}


class UsageError(BrainPrepError):
    """A wrong call: exit status 2."""


def positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) > 0:
            raise argparse.ArgumentTypeError(f"{text} is not above zero")
        return kind(text)

    return number


def _users(option: Option) -> str:
    return ", ".join(name for name, method in METHODS.items() if option in method.options)


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, default="npp")
    parser.add_argument("--device", choices=DEVICES, default="auto", help="auto tries CUDA, then MPS, then the CPU")
    parser.add_argument("--template", type=Path, metavar="FILE", help="default for human methods: MNI152")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="default: the bundled ones")
    group = parser.add_argument_group("options of the methods")
    for name, option in _OPTIONS.items():
        text = f"{_users(option)}: {option.help} (default: {option.default})"
        if isinstance(option.default, bool):
            group.add_argument(option.flag, dest=name, action=argparse.BooleanOptionalAction, help=text)
        else:
            flags = [*([f"--{option.alias.replace('_', '-')}"] if option.alias else []), option.flag]
            choices = None if option.or_length else option.choices or None
            group.add_argument(
                *flags, dest=name, type=type(option.default), choices=choices, help=text.replace("%", "%%")
            )


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {name: getattr(arguments, name) for name in _OPTIONS if getattr(arguments, name) is not None}
    for option in map(_OPTIONS.__getitem__, given):
        if option not in METHODS[arguments.method].options:
            raise UsageError(f"{option.flag} belongs to --method {_users(option)}, not {arguments.method}")
    try:
        return Settings(arguments.method, given, arguments.device, arguments.template, arguments.weights)
    except InputError as error:
        raise UsageError(str(error)) from error
