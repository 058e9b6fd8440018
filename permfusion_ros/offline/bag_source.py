"""The packets recorded in a bag."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.formats.messages import LOCAL_ESTIMATE, stamp_ns
from permfusion_ros.offline.arrivals import Arrival, Progress, Stream


def bag_arrivals(
    bag: BagReader, topics: Mapping[Stream, str], progress: Progress
) -> Iterator[Arrival]:
    """The messages on each stream's topic, in the order of the recording."""
    streams: dict[str, Stream] = {}
    for stream, name in topics.items():
        try:
            topic = bag.topic(name)
        except PermfusionError as error:
            raise PermfusionError(f"{error}; {_mend(bag, stream)}") from None
        if topic.type != LOCAL_ESTIMATE:
            raise PermfusionError(
                f"{bag.path}: {topic.name} is {topic.type}, not {LOCAL_ESTIMATE}; "
                f"{_mend(bag, stream)}"
            )
        if topic.name in streams:
            raise PermfusionError(
                f"{topic.name} is named for both {streams[topic.name].value} and {stream.value}"
            )
        streams[topic.name] = stream
    total = sum(bag.topics[name].count for name in streams)
    for topic, time, message in progress(bag.messages(streams), total, "messages"):
        try:
            stamp, state, model_id = stamp_ns(message.header.stamp), message.state, message.model_id
        except AttributeError as error:
            raise PermfusionError(
                f"{bag.path}: {topic.name}: its {LOCAL_ESTIMATE} is not ours: {error}"
            ) from None
        yield Arrival(streams[topic.name], stamp, state, time, model_id)


def _mend(bag: BagReader, stream: Stream) -> str:
    if any(topic.type == LOCAL_ESTIMATE for topic in bag.listing):
        return f"name the topic with --{stream.value}-topic, or give --namespace"
    return "it holds no packets, so to fuse its sensors' readings use --from-sensors"
