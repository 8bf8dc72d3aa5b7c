"""Voltage phase angles from smart meters, with the feeder's OpenDSS model or with none.

>>> import phaseless
>>> feeder = phaseless.Feeder.open("example:three-bus")
>>> meters = phaseless.simulate(feeder, days=1).readings.to_pandas()
>>> angles = phaseless.retrieve(meters, feeder=feeder).to_pandas()
>>> list(angles.columns[:6])
['time', 'meter', 'volts', 'angle_deg', 'shift_deg', 'sigma_deg']
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._native import VERSION

__version__ = VERSION

if TYPE_CHECKING:
    from . import fleet as fleet
    from ._public import *
else:
    # The command starts through this file too, and should not wait for NumPy and Arrow.
    def __getattr__(name: str) -> object:
        if name == "fleet":
            return import_module(".fleet", __name__)
        if name in __dir__():
            return getattr(import_module("._public", __name__), name)
        raise AttributeError(f"module 'phaseless' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return ["__all__", "__version__", "fleet", *import_module("._public", __name__).__all__]
