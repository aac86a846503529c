"""What a user chose for a run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from BrainPrepLib.errors import InputError
from BrainPrepLib.methods.mouse import n162
from BrainPrepLib.methods.options import Value
from BrainPrepLib.methods.registry import DEVICES, METHODS, N162, Method


def names_n162(template: Path | None) -> bool:
    return template is not None and str(template).lower() == N162.name and not os.path.isfile(template)


@dataclass(frozen=True)
class Settings:
    """Checked on creation; `options` then holds every option of the method."""

    method: str = "npp"
    options: Mapping[str, Any] = field(default_factory=dict)
    device: str = "auto"
    template: Path | None = None
    weights: Path | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"there is no method {self.method!r}; choose from {', '.join(METHODS)}")
        if self.device not in DEVICES:
            raise InputError(f"there is no device {self.device!r}; choose from {', '.join(DEVICES)}")
        known = {option.name: option for option in self.spec.options}
        aliases = {option.alias: name for name, option in known.items() if option.alias}
        given = {aliases.get(name, name): value for name, value in self.options.items()}
        for name in given.keys() - known.keys():
            raise InputError(f"the method {self.method} has no option {name!r}; it has {', '.join(known)}")
        options = {name: option.check(given.get(name, option.default)) for name, option in known.items()}
        object.__setattr__(self, "options", options)
        if names_n162(self.template):
            object.__setattr__(self, "template", n162.at_hand())
        for name in ("template", "weights"):  # other processes, with other working folders, read these too
            if getattr(self, name) is not None:
                object.__setattr__(self, name, Path(os.path.abspath(getattr(self, name))))

    @property
    def spec(self) -> Method:
        return METHODS[self.method]

    @property
    def template_path(self) -> Path | None:
        return self.template or self.spec.template

    @property
    def weights_path(self) -> Path:
        return self.weights or self.spec.weights

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.options.get("nonlinear") and self.options.get("register", True))

    @property
    def has_field(self) -> bool:
        """A method that corrects by default writes its field even when that is switched off."""
        switch = next((option for option in self.spec.options if option.name == "normalise"), None)
        return switch is not None and bool(switch.default or self.options[switch.name])

    @property
    def live_value(self) -> float | None:
        option = self.spec.live_option
        return None if option is None else float(self.options[option.name])

    @property
    def live_value_matters(self) -> bool:
        option = self.spec.live_option
        return option is not None and bool(self.options.get(option.needs, True))

    def on_device(self, device: str) -> "Settings":
        return replace(self, device=device)

    def with_options(self, **options: Value) -> "Settings":
        return replace(self, options={**self.options, **options})

    def with_live_value(self, value: float | None) -> "Settings":
        option = self.spec.live_option
        return self if option is None or value is None else self.with_options(**{option.name: value})

    def with_chosen(self, chosen: Mapping[str, Any]) -> "Settings":
        """With the live option's value from `chosen`, if it has one."""
        option = self.spec.live_option
        return self if option is None else self.with_live_value(chosen.get(option.name))

    def without_live_value(self) -> "Settings":
        """Equal for all settings that can share one pass of the network."""
        option = self.spec.live_option
        return self if option is None else self.with_options(**{option.name: option.default})

    def to_json(self) -> dict[str, Any]:
        paths = {"template": self.template, "weights": self.weights}
        named = {name: None if path is None else str(path) for name, path in paths.items()}
        return {"method": self.method, "options": dict(self.options), "device": self.device, **named}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Settings":
        template, weights = (Path(stored[name]) if stored.get(name) else None for name in ("template", "weights"))
        return cls(stored["method"], stored["options"], stored["device"], template, weights)
