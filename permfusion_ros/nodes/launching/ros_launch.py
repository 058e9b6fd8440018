"""Turns a description into what `ros2 launch` runs."""

from __future__ import annotations

from dataclasses import MISSING, Field, fields
from functools import partial
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.nodes.launching.description import Command, NodeProcess, Rig, failure

_PATIENCE = "30"  # seconds in which a node may finish a report or a bag, before it is killed


def launch_description(kind: type[Rig]) -> LaunchDescription:
    """Declares the description's fields as arguments, and starts its processes."""
    arguments = [
        DeclareLaunchArgument(
            each.name,
            default_value=None if each.default is MISSING else _text(each.default),
            description=each.metadata["description"],
            choices=each.metadata["choices"],
        )
        for each in fields(kind)
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_actions, args=[kind])])


def _actions(context: LaunchContext, kind: type[Rig]) -> list[Any]:
    given = context.launch_configurations
    rig = kind(**{each.name: _value(each, given[each.name]) for each in fields(kind)})
    return [_action(rig, process) for process in rig.processes()]


def _action(rig: Rig, process: NodeProcess | Command) -> Any:
    if isinstance(process, Command):
        return ExecuteProcess(cmd=process.words, output="screen", on_exit=partial(_on_exit, True))
    # With its type stated, launch_ros does not read a text such as a sensor's name as YAML.
    parameters = {
        name: ParameterValue(value, value_type=type(value))
        for name, value in process.parameters.items()
    }
    return Node(
        package="permfusion_ros",
        executable=process.executable,
        name=process.name,
        namespace=rig.namespace or None,
        parameters=[parameters, *filter(None, [rig.params_file])],
        remappings=list(process.remappings.items()),
        additional_env=process.environment,
        output="screen",
        sigterm_timeout=_PATIENCE,
        on_exit=partial(_on_exit, process.leads),
    )


def _on_exit(leads: bool, event: Any, context: LaunchContext) -> Shutdown | None:
    if context.is_shutdown:
        return None
    if error := failure(event.process_name, event.returncode):
        raise error  # the one way to make `ros2 launch` fail
    return Shutdown(reason=f"{event.process_name} has ended") if leads else None


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _value(argument: Field[Any], text: str) -> Any:
    kind = str if argument.default is MISSING else type(argument.default)
    try:
        if kind is bool:
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        return kind(text)
    except (KeyError, ValueError):
        need = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise PermfusionError(f"{argument.name} must be {need}, not {text!r}") from None
