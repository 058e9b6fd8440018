"""Turns a description into what `ros2 launch` runs, alone or inside another launch file."""

from __future__ import annotations

import subprocess
from dataclasses import MISSING, Field, fields
from functools import partial
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    ExecuteProcess,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    Shutdown,
)
from launch.events.process import ShutdownProcess
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.nodes.launching.description import Rig
from permfusion_ros.nodes.launching.processes import Command, NodeProcess, failure

_PATIENCE = "30"  # seconds in which a node may finish a report or a bag, before it is killed
_RESPAWN_DELAY = 2.0  # seconds, so that a node that cannot start does not take a whole core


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
    description = LaunchDescription()
    start = OpaqueFunction(function=_actions, args=[kind, description])
    # The group keeps our arguments' defaults from the files that a parent includes after this one.
    description.add_action(GroupAction([*arguments, start]))
    return description


def _actions(context: LaunchContext, kind: type[Rig], ours: LaunchDescription) -> list[Any]:
    given = context.launch_configurations
    values = {each.name: _value(each, given[each.name]) for each in fields(kind)}
    values["namespace"] = _namespace(given.get("ros_namespace") or "", values["namespace"])
    rig = kind(**values)
    actions: list[Any] = []
    on_exit = partial(_on_exit, actions, _is_launched_alone(context, ours))
    prefix = None if given.get("launch-prefix") else _holding_ctrl_c()
    actions += [_action(rig, each, partial(on_exit, each), prefix) for each in rig.processes()]
    return actions


def _namespace(pushed: str, given: str) -> str:
    """The nodes' whole namespace. A parent that has pushed its `namespace` also hands it down."""
    if given.startswith("/"):
        return given
    if not given or f"/{given.strip('/')}/" in f"{pushed}/":
        return pushed
    return f"{pushed.rstrip('/')}/{given}"


def _is_launched_alone(context: LaunchContext, ours: LaunchDescription) -> bool:
    """`ros2 launch` begins with a description that only includes the file it was given."""
    root = getattr(context.get_locals_as_dict().get("event"), "launch_description", None)
    match getattr(root, "entities", None):
        case [IncludeLaunchDescription() as include]:
            return include.launch_description_source.get_launch_description(context) is ours
    return root is ours


def _holding_ctrl_c() -> str | None:
    """A prefix that holds SIGINT back until the node asks for it, if this system's `env` can.

    Python that is interrupted as it starts ends with a traceback, before any code of ours runs.
    """
    prefix = "env --block-signal=INT"
    return None if subprocess.getstatusoutput(f"{prefix} true")[0] else prefix


def _action(rig: Rig, process: NodeProcess | Command, on_exit: Any, prefix: str | None) -> Any:
    if isinstance(process, Command):
        return ExecuteProcess(cmd=process.words, output="screen", on_exit=on_exit)
    # With its type stated, launch_ros does not read a text such as a sensor's name as YAML.
    parameters = {
        name: ParameterValue(value, value_type=type(value))
        for name, value in process.parameters.items()
    }
    return Node(
        package="permfusion_ros",
        executable=process.executable,
        name=process.name,
        prefix=prefix,
        exec_name=process.executable,  # or the log would have the prefix's
        namespace=rig.namespace or None,
        parameters=[parameters, *filter(None, [rig.params_file])],
        remappings=list(process.remappings.items()),
        additional_env=process.environment,
        output="screen",
        sigterm_timeout=_PATIENCE,
        respawn=process.respawn,
        respawn_delay=_RESPAWN_DELAY,
        on_exit=None if process.respawn else on_exit,
    )


def _on_exit(
    actions: list[Any],
    alone: bool,
    process: NodeProcess | Command,
    event: Any,
    context: LaunchContext,
) -> Any:
    """Launched alone, a rig ends the launch. Included, it ends at most its own processes."""
    error = failure(event.process_name, event.returncode)
    if context.is_shutdown or not (error or process.leads):
        return None
    if alone:
        if error:
            raise error  # the one way to make `ros2 launch` fail
        return Shutdown(reason=f"{event.process_name} has ended")
    if error:
        sequel = "goes on without it" if process.spare else "ends"
        get_logger("permfusion_ros").error(f"{error}. The rest of the rig {sequel}")
    if process.spare:
        return None
    return EmitEvent(event=ShutdownProcess(process_matcher=lambda action: action in actions))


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
