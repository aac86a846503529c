"""A method's option: how it is described, checked and stepped through. `registry.py` lists the options themselves."""

import math
from contextlib import suppress
from dataclasses import dataclass

from BrainPrepLib.errors import InputError

Value = bool | int | float | str


@dataclass(frozen=True)
class Option:
    """A setting of one method. The command line and the panel are both built from these."""

    name: str
    flag: str
    label: str
    help: str
    default: Value
    limits: tuple[float, float] = (-math.inf, math.inf)
    choices: tuple[str, ...] = ()
    live: bool = False
    """A change needs no new pass of the encoder. It gets a logarithmic slider, and is kept per scan."""
    knots: tuple[float, ...] = ()
    """Values of a live option between whose results a preview may be blended."""
    for_reading: bool = False
    """It says how to read the input, so only the command line offers it."""
    title: str = ""
    """What stands over a live option's slider, if its label is too short to explain it."""
    ends: tuple[str, str] = ("", "")
    """What a live option does at its lowest and at its highest, in a few plain words."""
    caution: str = ""
    """What the user risks by a value below the default."""
    needs: str = ""
    """The switch without which it has no effect."""
    suggested: bool = False
    """The method can choose a value for a scan."""
    alias: str = ""
    """A plainer name for users, as a keyword and as a flag. `name` is what is stored."""
    or_length: bool = False
    """A length in mm may be given in place of one of `choices`. It is kept as text."""
    on_in_panel: bool = False
    """A switch that is off by default, so that earlier calls give what they gave, but that the panel turns on."""

    def caution_at(self, value: float) -> str:
        return self.caution if value < float(self.default) else ""

    @property
    def ladder(self) -> list[float]:
        """The values that a live option's keys step through: an eighth of the slider apart, from the default."""
        low, high = self.limits
        rungs = (float(f"{float(self.default) * (high / low) ** (n / 8):.3g}") for n in range(-8, 9))
        return [low, *(rung for rung in rungs if 1.05 * low < rung < high / 1.05), high]

    def step(self, value: float, direction: int) -> float:
        """The next rung of the ladder above or below. One that is hardly another value is passed over."""
        beyond = [rung for rung in self.ladder[::direction] if direction * math.log(rung / value) > 0.06]
        return beyond[0] if beyond else self.ladder[::direction][-1]

    def check(self, value: object) -> Value:
        kind = type(self.default)
        if self.or_length and value not in self.choices:
            with suppress(ValueError):
                if 0 < float(str(value)) <= self.limits[1]:
                    return f"{float(str(value)):g}"
            raise InputError(f"{self.label} is {value!r}; give a length in mm, or one of {', '.join(self.choices)}")
        if kind is float and isinstance(value, int | float) and not isinstance(value, bool):
            value = float(value)
        if not isinstance(value, Value) or type(value) is not kind:
            raise InputError(f"{self.label} is {value!r}; give a value like {self.default!r}")
        if self.choices and value not in self.choices:
            raise InputError(f"{self.label} is {value!r}; choose from {', '.join(self.choices)}")
        if not isinstance(value, str) and not self.limits[0] <= value <= self.limits[1]:
            raise InputError(f"{self.label} is {value:g}; give a value from {self.limits[0]:g} to {self.limits[1]:g}")
        return value
