"""Plots with Matplotlib, which only this module needs."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ._errors import InputError
from ._results import Table

# More bands than this hide each other.
USUAL_METERS = 3


def plot_shifts(angles: Table, meters: list[str], axes: Axes | None) -> Axes:
    table = angles.to_arrow()
    known = table["meter"].chunk(0).dictionary.to_pylist()
    if unknown := set(meters) - set(known):
        raise InputError(f"the meter `{min(unknown)}` has no angles")

    shifts, sigmas, times = (angles[title].reshape(-1, len(known)) for title in ("shift_deg", "sigma_deg", "time"))
    by_shift = np.argsort(-np.abs(np.nansum(shifts, axis=0)))
    chosen = [known.index(meter) for meter in meters] or list(by_shift[:: math.ceil(len(known) / USUAL_METERS)])

    axes = axes or plt.subplots(figsize=(9, 4), layout="constrained")[1]
    lines = []
    for k in chosen:
        lines += axes.plot(times[:, k], shifts[:, k], linewidth=1)
        low, high = shifts[:, k] - 2 * sigmas[:, k], shifts[:, k] + 2 * sigmas[:, k]
        axes.fill_between(times[:, k], low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)

    # Matplotlib would take the text between two dollar signs for a formula.
    axes.legend(lines, [known[k].replace("$", r"\$") for k in chosen])
    axes.set_ylabel("shift from no load (degrees)")
    if np.issubdtype(times.dtype, np.datetime64):
        zone = table["time"].type.tz
        locator = AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    return axes
