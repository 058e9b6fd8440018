"""Recognises the YAML files that are given as a model by mistake."""

from __future__ import annotations

import re
from collections.abc import Iterator

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.entries import Entry
from permfusion_ros.formats.yaml_tree import Node

_ROS_PARAMETERS = "ros__parameters"
_ROBOT_LOCALIZATION = re.compile(
    r"(odom|imu|pose|twist)\d+(_config)?|two_d_mode|world_frame|process_noise_covariance"
    r"|magnetic_declination_radians|yaw_offset|wait_for_datum|publish_filtered_gps|zero_altitude"
)


def refuse_parameter_file(root: Entry) -> None:
    """Says what to do with a node's parameters, and with robot_localization's above all."""
    keys = set(_keys(root.node))
    if {"period", "sensors"} <= {key.casefold() for key in keys}:
        return
    if any(map(_ROBOT_LOCALIZATION.fullmatch, keys)):
        raise PermfusionError(
            f"{root.path}: holds robot_localization's parameters, and is no model file; "
            "docs/robot-localization.md says what each key becomes, and `permfusion init` drafts "
            "a model from a bag"
        )
    if _ROS_PARAMETERS in keys:
        raise PermfusionError(
            f"{root.path}: holds ROS parameters, and is no model file; give it as params_file or "
            "--params-file, and a model file as the model"
        )


def _keys(node: Node) -> Iterator[str]:
    if isinstance(node.value, dict):
        for key, child in node.value.items():
            yield key
            yield from _keys(child)
