"""Arguments that several commands share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from BrainPrepLib.errors import InputError, UsageError
from BrainPrepLib.methods.core.settings import Settings, names_n162
from BrainPrepLib.methods.mouse import n162
from BrainPrepLib.methods.options import Option
from BrainPrepLib.methods.registry import DEVICES, METHODS, N162

_OPTIONS: dict[str, Option] = {}
for _option in (option for method in METHODS.values() for option in method.options):
    _OPTIONS.setdefault(_option.name, _option)


def positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not kind(text) > 0:
            raise argparse.ArgumentTypeError(f"{text} is not above zero")
        return kind(text)

    return number


def _defaults(option: Option) -> dict[str, object]:
    """By the methods that have an option of this name."""
    return {name: own.default for name, method in METHODS.items() for own in method.options if own.name == option.name}


def _help(option: Option) -> str:
    defaults = _defaults(option)
    others = "".join(f"; {name}: {value}" for name, value in defaults.items() if value != option.default)
    return f"{', '.join(defaults)}: {option.help} (default: {option.default}{others})"


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, default="npp")
    parser.add_argument("--device", choices=DEVICES, default="auto", help="auto tries CUDA, then MPS, then the CPU")
    parser.add_argument(
        "--template", type=Path, metavar="FILE", help="default for human methods: MNI152; for mice, n162 is Yale's"
    )
    parser.add_argument("--download", action="store_true", help="fetch the template n162 without asking")
    parser.add_argument("--weights", type=Path, metavar="FILE", help="default: the bundled ones")
    group = parser.add_argument_group("options of the methods")
    for name, option in _OPTIONS.items():
        text = _help(option)
        if isinstance(option.default, bool):
            group.add_argument(option.flag, dest=name, action=argparse.BooleanOptionalAction, help=text)
        else:
            flags = [*([f"--{option.alias.replace('_', '-')}"] if option.alias else []), option.flag]
            choices = None if option.or_length else option.choices or None
            group.add_argument(
                *flags, dest=name, type=type(option.default), choices=choices, help=text.replace("%", "%%")
            )


def _offer_n162(*, agreed: bool) -> None:
    question = f"Download Yale's N162 template ({N162.megabytes} MB) from {N162.url}? No data of yours is sent. [y/N] "
    if N162.path.exists() or agreed or (sys.stdin.isatty() and input(question).strip().lower() in ("y", "yes")):
        n162.fetch(lambda share, text: None)
        return
    try:
        n162.at_hand()
    except InputError as error:
        raise InputError(f"{error}, or add --download") from None


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {name: getattr(arguments, name) for name in _OPTIONS if getattr(arguments, name) is not None}
    method = arguments.method
    for option in map(_OPTIONS.__getitem__, given):
        if method not in _defaults(option):
            raise UsageError(f"{option.flag} belongs to --method {', '.join(_defaults(option))}, not {method}")
        if option.needs in METHODS[method].panel_options and not given.get(option.needs):
            raise UsageError(f"with --method {method}, {option.flag} needs {_OPTIONS[option.needs].flag}")
    if names_n162(arguments.template):
        if METHODS[method].offered_template is not N162:
            raise UsageError(f"the template n162 is a mouse's; it goes with --method mouse, not {method}")
        _offer_n162(agreed=arguments.download)
    try:
        return Settings(method, given, arguments.device, arguments.template, arguments.weights)
    except InputError as error:
        raise UsageError(str(error)) from error
