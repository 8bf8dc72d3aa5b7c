"""The keywords that several functions share. They are the command's flags, with the same defaults."""

import os
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

from ._errors import InputError


class ArrowTable(Protocol):
    """A table of pandas, polars, Arrow, DuckDB or this package."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
"""A path, or a URL that `fsspec` can open."""

TableLike: TypeAlias = ArrowTable | PathLike
ReadingsLike: TypeAlias = TableLike | Sequence[PathLike]


class WorkOptions(TypedDict, total=False):
    threads: int | None
    """All cores by default. Results do not depend on it."""
    progress: bool | None
    """Whether a long call shows its stage; by default in a terminal or a notebook."""


class ReadOptions(WorkOptions, total=False):
    """How to read what a table leaves open."""

    map: TableLike | None
    """Each meter's place, unit, sign, multipliers and accuracy."""
    columns: Mapping[str, str] | None
    """What a column holds, by its title: `{"Channel 1": "export kWh"}`."""
    date_order: Literal["day-first", "month-first", "year-first"] | None
    timezone: str | None
    """The zone of times that have no offset, such as `Europe/London`."""
    decimal: Literal["point", "comma"] | None
    power_unit: str | None
    """For power columns with no unit in their title: W, kW, MW, Wh or kWh."""
    voltage_unit: str | None
    """For voltage columns with no unit in their title: V or kV."""


class MeterOptions(ReadOptions, total=False):
    """What is known about the meters. Noises and biases are relative standard deviations."""

    head: str | None
    """The bus of the meters at the head of the feeder."""
    taps: TableLike | None
    """A log of `time`, `regulator` and `tap`, in steps from neutral."""
    voltage_noise: float
    head_noise: float
    power_noise: float
    voltage_bias: float | None
    power_bias: float | None
    x_over_r: float | None
    """When learning: the network's X/R, to assume where the power factor is fixed."""
    model_error: float
    """The relative standard deviation of a recorded line length."""
    volts: Literal["sampled", "mean"] | None
    """With a feeder: what each voltage is. By default the readings decide."""


class SimulationOptions(WorkOptions, total=False):
    """How meters are simulated. `phaseless simulate --help` explains each."""

    days: float
    step_minutes: int
    seed: int
    voltage_noise: float
    head_noise: float
    power_noise: float
    load_scale: float
    load_spread: float | None
    reactive_spread: float | None
    controls: bool
    spiky: bool
    solar: float
    bias: float
    metered: float
    impedance_error: float
    phase_error: float
    tap_error: float
    averaged: bool
    sampled_volts: float
    resolution: float
    kvar: float
    voltmeters: float
    no_head: bool
    unbalance: float
    switch: Sequence[str]
    switch_days: tuple[float, float] | None
    other_feeder: bool
    services: bool
    centre_taps: bool
    transformer_error: float


def checked(keywords: Mapping[str, object], allowed: type) -> dict[str, Any]:
    """Refuses a keyword that is not among the `allowed` ones, as Python does for a plain signature."""
    for name in keywords:
        if name not in allowed.__annotations__:
            nearest = get_close_matches(name, allowed.__annotations__, n=1)
            guess = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"unexpected keyword argument {name!r}{guess}")
    return dict(keywords)


def names(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def refuse_idle(options: Mapping[str, object], *, feeder: bool, learned: bool = False, task: str = "") -> None:
    """Refuses a keyword that would do nothing, as the command does a flag. `task` may be `linear` or `hosting`."""
    idle = {}
    if feeder or learned:
        idle["x_over_r"] = "is only for learning"
    if not feeder:
        idle |= dict.fromkeys(("model_error", "volts"), "needs `feeder`")

    if task == "linear":
        unused = ("model_error", "volts", *(["voltage_bias"] if feeder or learned else []))
        idle |= dict.fromkeys(unused, 'does nothing with `method="linear"`')
    elif not feeder:
        idle["power_bias"] = "does nothing with no feeder: a bias in power is learned along with the network"
        if learned:
            stored = ("head", "voltage_noise", "head_noise", "power_noise", "voltage_bias")
            idle |= dict.fromkeys(stored, "does nothing with `learned`: the network holds what it was learned with")

    # The limit on a meter's voltage is held against a reading that has noise and a bias.
    needed = ("voltage_noise", "voltage_bias") if task == "hosting" else ()
    for name, reason in idle.items():
        if options.get(name) is not None and name not in needed:
            raise InputError(f"`{name}` {reason}")
