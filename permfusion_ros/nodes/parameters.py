"""Declares a node's parameters: described, with ranges, and checked with a clear message."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.nodes.compat import amend_parameters

Value = TypeVar("Value", bool, int, float, str)

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class Parameters:
    """A node's own parameters.

    `on_change(name, value)` is asked before a running node's parameter changes, and refuses with a
    PermfusionError. Without it the parameters are read-only.
    """

    def __init__(self, node: Node, on_change: Callable[[str, Any], None] | None = None) -> None:
        self._node = node
        self._on_change = on_change
        self._checks: dict[str, Callable[[Any], Any]] = {}
        amend_parameters(node, self._widen_integers)
        node.add_on_set_parameters_callback(self._approve)

    def declare(
        self,
        name: str,
        default: Value,
        description: str,
        *,
        limits: tuple[Value, Value] | None = None,
        choices: Sequence[Any] = (),
    ) -> Value:
        """Declares a parameter of its default's type, and returns its value."""
        kind = type(default)

        def checked(value: Any) -> Any:
            # YAML reads `timeout:=1`, and a sensor named 1, as integers.
            if type(value) is int and kind in (float, str):
                value = kind(value)
            if type(value) is not kind:
                need = _KINDS[kind]
            elif limits and not limits[0] <= value <= limits[1]:
                need = f"from {limits[0]} to {limits[1]}"
            elif choices and value not in choices:
                need = f"one of {', '.join(choices)}"
            else:
                return value
            raise PermfusionError(f"parameter {name} must be {need}, not {value!r}")

        value: Value = checked(self._given(name, default))
        descriptor = ParameterDescriptor(description=description, read_only=not self._on_change)
        if choices:
            descriptor.additional_constraints = f"one of {', '.join(choices)}"
        if limits and kind is float:
            low, high = map(float, limits)
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        elif limits:
            descriptor.integer_range = [IntegerRange(from_value=limits[0], to_value=limits[1])]
        self._node.declare_parameter(name, value, descriptor, ignore_override=True)
        self._checks[name] = checked
        return value

    def __getitem__(self, name: str) -> Any:
        return self._node.get_parameter(name).value

    def log(self) -> None:
        """Logs every value, on one line."""
        names = (*self._checks, "use_sim_time")
        self._node.get_logger().info(", ".join(f"{name}: {self[name]!r}" for name in names))

    def _given(self, name: str, default: Any) -> Any:
        """The user's value, whatever its type."""
        loose = ParameterDescriptor(dynamic_typing=True)
        value = self._node.declare_parameter(name, default, loose).value
        self._node.undeclare_parameter(name)
        return value

    def _widen_integers(self, parameters: list[Parameter]) -> list[Parameter]:
        return [
            Parameter(p.name, value=float(p.value))
            if p.name in self._checks and type(p.value) is int and type(self[p.name]) is float
            else p
            for p in parameters
        ]

    def _approve(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            for parameter in parameters:
                check = self._checks.get(parameter.name)
                if check and self._on_change and parameter.value != self[parameter.name]:
                    self._on_change(parameter.name, check(parameter.value))
        except PermfusionError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def declare_model(parameters: Parameters) -> None:
    """The parameter `model`, which every node of a rig has."""
    parameters.declare("model", "", "The rig's model file, or the name of a shipped model.")


def model_of(parameters: Parameters) -> Model:
    """Loads the model that the parameter names."""
    if not parameters["model"]:
        raise PermfusionError("the parameter model is not set; add --ros-args -p model:=FILE")
    return load_model(parameters["model"])
