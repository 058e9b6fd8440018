"""Publishers and subscriptions with this package's QoS, which `qos_overrides.*` can change."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rclpy.exceptions import InvalidTopicNameException, ParameterException
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.subscription import Subscription

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.model import Model, topic_tokens
from permfusion_ros.nodes.compat import qos_events

DEFAULT_DEPTH = 100

_OVERRIDES = (
    QoSPolicyKind.HISTORY,
    QoSPolicyKind.DEPTH,
    QoSPolicyKind.RELIABILITY,
    QoSPolicyKind.DURABILITY,
)

# Neither function leaves rclpy's QoS event handlers on: EventsExecutor can crash when one fires
# while its topic is being destroyed. Diagnostics find incompatible QoS in the graph instead.


def advertise(
    node: Node, kind: Any, topic: str, depth: int = DEFAULT_DEPTH, *, latched: bool = False
) -> Publisher:
    """A reliable publisher. A `latched` one keeps its messages for those who come later."""
    qos = QoSProfile(depth=depth)
    if latched:
        qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
    with _explained(topic):
        return node.create_publisher(
            kind,
            topic,
            qos,
            qos_overriding_options=QoSOverridingOptions(_OVERRIDES),
            event_callbacks=qos_events().PublisherEventCallbacks(use_default_callbacks=False),
        )


def subscribe(
    node: Node,
    kind: Any,
    topic: str,
    callback: Callable[..., None],
    depth: int = DEFAULT_DEPTH,
    *,
    reliable: bool = False,
    latched: bool = False,
    raw: bool = False,
    label: str | None = None,
) -> Subscription:
    """A subscription. Unless `reliable`, it accepts reliable and best-effort publishers alike.

    A `latched` one is reliable, and also gets what was published before it, as /tf_static needs.
    A node's second one to a topic needs a `label`, or it would share the first one's overrides,
    whose defaults are that one's QoS.
    """
    qos = QoSProfile(depth=depth)
    if latched:
        qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
    elif not reliable:
        qos.reliability = ReliabilityPolicy.BEST_EFFORT
    with _explained(topic):
        return node.create_subscription(
            kind,
            topic,
            callback,
            qos,
            qos_overriding_options=QoSOverridingOptions(_OVERRIDES, entity_id=label),
            event_callbacks=qos_events().SubscriptionEventCallbacks(use_default_callbacks=False),
            raw=raw,
        )


def is_heard(publisher: Publisher) -> bool:
    """Now, or by one who comes later and is given the past."""
    kept = publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
    return bool(kept or publisher.get_subscription_count())


def message_type(name: str) -> Any:
    """The class of `package/msg/Type` or `package/Type`."""
    package, kind = name.split("/")[0], name.split("/")[-1]
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except (ImportError, AttributeError, TypeError, ValueError):
        raise PermfusionError(
            f"message type {name!r} is not installed; check its spelling, and that the workspace "
            "which builds it is sourced"
        ) from None


def set_stamp(stamp: Any, nanoseconds: int) -> None:
    """Fills a builtin_interfaces/Time."""
    stamp.sec, stamp.nanosec = divmod(nanoseconds, 1_000_000_000)


@contextmanager
def _explained(topic: str) -> Iterator[None]:
    """A bad name or a bad QoS override is the user's mistake."""
    try:
        yield
    except (InvalidTopicNameException, ParameterException, RuntimeError, ValueError) as error:
        raise PermfusionError(
            f"topic {topic!r}: {str(error).splitlines()[0].rstrip(':')}"
        ) from None


def sender_topics(model: Model) -> dict[str, str]:
    """Where `republish` puts each sender's packets. A large map's beacons share their sensor's."""
    owners = {name: name for name in model.sender_names}
    if model.has_large_map:
        owners |= {each.name: each.sensor.name for each in model.senders}
    names = tuple(dict.fromkeys(owners.values()))
    tokens = dict(zip(names, topic_tokens(names), strict=True))
    return {name: f"senders/{tokens[owner]}" for name, owner in owners.items()}
