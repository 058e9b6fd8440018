"""What a Python user imports. None of it needs ROS."""

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.centres import make_centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import METHODS, Fuser
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.readings.centre import ReadingCentre
from permfusion_ros.core.readings.fuser import ReadingFuser
from permfusion_ros.core.readings.reading import Reading
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.sensor.local_filter import LocalFilter
from permfusion_ros.core.sensor.sensor_filter import SensorFilter
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.prior_file import load_prior, save_prior
from permfusion_ros.sim.readings import Conditions, SimulatedPeriod, SimulatedRig, simulate_readings
from permfusion_ros.sim.simulation import SimulatedStep, simulate

__all__ = [
    "METHODS",
    "Arrangement",
    "Centre",
    "Conditions",
    "FusedStep",
    "Fuser",
    "LocalFilter",
    "Model",
    "PermfusionError",
    "Reading",
    "ReadingCentre",
    "ReadingFuser",
    "Result",
    "SensorFilter",
    "SimulatedPeriod",
    "SimulatedRig",
    "SimulatedStep",
    "load_model",
    "load_prior",
    "make_centre",
    "save_prior",
    "simulate",
    "simulate_readings",
]
