"""What a Python user imports. None of it needs ROS."""

from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import METHODS, Fuser
from permfusion_ros.core.naming.orders import Arrangement
from permfusion_ros.core.naming.result import Result
from permfusion_ros.core.rig.model import Model
from permfusion_ros.core.sensor.local_filter import LocalFilter, SensorFilter
from permfusion_ros.core.step import FusedStep
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.formats.prior_file import load_prior, save_prior
from permfusion_ros.sim.simulation import SimulatedStep, simulate

__all__ = [
    "METHODS",
    "Arrangement",
    "Centre",
    "FusedStep",
    "Fuser",
    "LocalFilter",
    "Model",
    "PermfusionError",
    "Result",
    "SensorFilter",
    "SimulatedStep",
    "load_model",
    "load_prior",
    "save_prior",
    "simulate",
]
