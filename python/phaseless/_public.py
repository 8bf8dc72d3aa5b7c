"""Every public name. Each is a promise to users."""

from ._answers import Answer, flows, hosting, ties
from ._calibration import Calibration, calibrate
from ._errors import (
    Diagnostic,
    Error,
    FileError,
    InputError,
    NotConvergedError,
    PhaselessWarning,
    UndeterminedError,
)
from ._feeder import Feeder, Solution
from ._jacobian import Certificate, Matrix
from ._learning import Learned, learn
from ._options import MeterOptions, ReadOptions, SimulationOptions
from ._readings import Inspection, Readings, inspect, read
from ._results import Audit, Finding, Report, Table
from ._retrieval import Angles, retrieve
from ._series import Series, series
from ._study import Simulation, Study, simulate, study

__all__ = [
    "Angles",
    "Answer",
    "Audit",
    "Calibration",
    "Certificate",
    "Diagnostic",
    "Error",
    "Feeder",
    "FileError",
    "Finding",
    "InputError",
    "Inspection",
    "Learned",
    "Matrix",
    "MeterOptions",
    "NotConvergedError",
    "PhaselessWarning",
    "ReadOptions",
    "Readings",
    "Report",
    "Series",
    "Simulation",
    "SimulationOptions",
    "Solution",
    "Study",
    "Table",
    "UndeterminedError",
    "calibrate",
    "flows",
    "hosting",
    "inspect",
    "learn",
    "read",
    "retrieve",
    "series",
    "simulate",
    "study",
    "ties",
]
