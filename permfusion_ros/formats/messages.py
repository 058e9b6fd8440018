"""The fields of our ROS messages, for the fusion node and for bags alike.

Headers are left to the caller. Arrays of numbers are `array("d")`, which rclpy takes uncopied.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from permfusion_ros.core.centres import AnyFuser
    from permfusion_ros.core.linalg import Array
    from permfusion_ros.core.naming.orders import Arrangement
    from permfusion_ros.core.rig.model import Model
    from permfusion_ros.core.step import FusedStep

LOCAL_ESTIMATE = "permfusion_ros/msg/LocalEstimate"
FUSED_ESTIMATE = "permfusion_ros/msg/FusedEstimate"
ARRANGEMENT_POSTERIOR = "permfusion_ros/msg/ArrangementPosterior"
ARRANGEMENT = "permfusion_ros/msg/Arrangement"

LISTED_ORDERS = 6  # how many of the likeliest orders a message lists: all, for three sensors

Fields = dict[str, Any]


def doubles(values: Array) -> array[float]:
    """A float64[] field from an array, row by row."""
    return array("d", values.astype(float, copy=False).tobytes())


def stamp_ns(stamp: Any) -> int:
    """A builtin_interfaces/Time in nanoseconds."""
    return int(stamp.sec * 1_000_000_000 + stamp.nanosec)


def local_fields(model: Model, state: Array) -> Fields:
    """A LocalEstimate."""
    return {"model_id": model.model_id, "state": doubles(state)}


def fused_fields(model: Model, step: FusedStep) -> Fields:
    """A FusedEstimate."""
    result = step.result
    return {
        "model_id": model.model_id,
        "state_names": model.states,
        "state": doubles(result.state),
        "covariance": doubles(result.covariance),
        "method": step.method,
        "packet_count": len(step.packets),
        "reference_used": step.reference is not None,
        "doubt": float(result.doubt),
        "misfit": float(result.misfit),
        "degraded": bool(result.degraded),
        "restarted": bool(step.restarted),
    }


class PosteriorFields:
    """Gives the fields of an ArrangementPosterior.

    `arrangement(order=, probability=)` makes an Arrangement message.
    """

    def __init__(self, model: Model, fuser: AnyFuser, arrangement: Callable[..., Any]) -> None:
        self._model = model
        self._fuser = fuser
        self._arrangement = arrangement
        self._prior_version: int | None = None
        self._of_prior: Fields = {}

    def of_step(self, step: FusedStep) -> Fields:
        """The fields that change with every step. Of a large map, `sensors` are its candidates."""
        result = step.result
        arrangements, remaining = self._listed(result.orders(LISTED_ORDERS))
        fields = {
            "senders": result.senders,
            "arrangements": arrangements,
            "remaining_probability": remaining,
        }
        if not self._model.has_large_map:
            return fields | {"sender_probabilities": doubles(result.probabilities)}
        candidates, probabilities = result.naming.by_candidate()
        names = [result.names[number] for number in candidates.tolist()]
        return fields | {"sensors": names, "sender_probabilities": doubles(probabilities)}

    def of_prior(self) -> Fields:
        """The other fields. The same dict comes back until the prior changes."""
        prior = self._fuser.prior
        if prior.version != self._prior_version:
            self._prior_version = prior.version
            orders, remaining = self._listed(prior.orders(LISTED_ORDERS))
            self._of_prior = {
                "model_id": self._model.model_id,
                "sensors": () if self._model.has_large_map else self._fuser.names,
                "prior": orders,
                "prior_remaining_probability": remaining,
                "prior_places": array("d") if prior.places is None else doubles(prior.places),
            }
        return self._of_prior

    def _listed(self, orders: Sequence[Arrangement]) -> tuple[list[Any], float]:
        """The orders as messages, and the probability that they leave over."""
        messages = [self._arrangement(order=order, probability=float(p)) for order, p in orders]
        return messages, max(0.0, 1.0 - float(sum(p for _, p in orders)))
