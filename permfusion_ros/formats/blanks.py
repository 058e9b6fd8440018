"""Empty messages and elements, of rclpy's kind or of a bag writer's."""

from __future__ import annotations

import importlib
import re
from typing import Any

from permfusion_ros.formats.fields import path_steps


def blank_message(type_name: str) -> Any:
    """A bag writer's, as rclpy would make it: floats are floats, and quaternions turn nothing."""
    from rosbags.convert.converter import default_message
    from rosbags.interfaces import Nodetype

    from permfusion_ros.formats.bags.definitions import known_types

    store = known_types(type_name)
    message: Any = default_message(store, type_name)
    for name, (node, detail) in store.fielddefs[type_name][1]:
        if node == Nodetype.NAME:
            setattr(message, name, blank_message(str(detail)))
        elif node == Nodetype.BASE and str(detail[0]).startswith("float"):
            setattr(message, name, float(name == "w" and type_name.endswith("/Quaternion")))
    return message


def blank_element(message: Any, path: str) -> Any:
    """A new element for the array at a path, of the message's own kind."""
    *steps, name = path_steps(path)
    holder, before = message, ""
    for step in steps:
        if isinstance(step, str):
            holder, before = getattr(holder, step), f"{before}.{step}"
        else:
            holder, before = blank_element(message, before), f"{before}[0]"
    if hasattr(holder, "get_fields_and_field_types"):
        spelt = holder.get_fields_and_field_types()[name]
        if found := re.search(r"(\w+)/(\w+)", spelt):
            return getattr(importlib.import_module(f"{found[1]}.msg"), found[2])()
    else:
        from permfusion_ros.formats.bags.definitions import known_types

        kind = holder.__msgtype__
        detail: Any = dict(known_types(kind).fielddefs[kind][1])[str(name)][1]
        if isinstance(element := detail[0][1], str):
            return blank_message(element)
        spelt = element[0]
    return "" if "string" in spelt else 0.0 if re.search("float|double", spelt) else 0
