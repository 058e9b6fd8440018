"""The points of a sensor_msgs/PointCloud2, which are packed in its bytes."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from permfusion_ros.core.errors import PermfusionError

CLOUD = "sensor_msgs/msg/PointCloud2"
POINTS = "points"  # what a path calls them
FLOAT32 = 7

_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8", "?"), 1))


class Cloud:
    """An array of points with the cloud's fields as attributes. Its length costs nothing."""

    def __init__(self, message: Any, place: str) -> None:
        self._message = message
        self._place = place

    def __len__(self) -> int:
        return int(self._message.width * self._message.height)

    def __getitem__(self, index: int) -> SimpleNamespace:
        columns = self._columns
        return SimpleNamespace(**{name: columns[name][index] for name in columns})

    @cached_property
    def _columns(self) -> dict[str, list[float]]:
        cloud = self._message
        order, shape = ">" if cloud.is_bigendian else "<", (cloud.height, cloud.width)
        # Some drivers leave `row_step` at 0.
        strides = max(cloud.row_step, cloud.width * cloud.point_step), cloud.point_step
        try:
            return {
                field.name: np.ndarray(
                    shape, order + _TYPES[field.datatype], cloud.data, field.offset, strides
                )
                .ravel()
                .tolist()
                for field in cloud.fields
                if field.datatype in _TYPES
            }
        except (TypeError, ValueError):
            raise PermfusionError(
                f"{self._place}: the cloud's {len(cloud.data):,} bytes do not hold its "
                f"{len(self)} points of {cloud.point_step} bytes; mend its publisher"
            ) from None
