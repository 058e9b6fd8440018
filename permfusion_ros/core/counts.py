"""The account of what became of each packet."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

DROP_CAUSES = {
    "wrong_length": "not one value for each state",
    "not_finite": "a value is NaN, infinite or too large to compute with",
    "zero_stamp": "the stamp is zero or negative",
    "late": "its step had already been fused",
    "future": "its stamp is ahead of the other senders'",
    "duplicate": "an exact copy of another packet of its step",
    "wild": "far from every other estimate",
    "surplus": "its step had more packets than there are sensors, and the others fitted better",
    "reset": "it was waiting for its step when fusion was reset",
}


@dataclass
class Counts:
    """Every packet received is fused, dropped for one cause, or still pending."""

    received: int = 0
    fused: int = 0
    dropped: dict[str, int] = field(default_factory=lambda: dict.fromkeys(DROP_CAUSES, 0))
    steps: int = 0
    short_steps: int = 0  # fused with an estimate missing
    empty_steps: int = 0  # passed over, having no estimate
    restarts: int = 0  # jumps of time
    foreign_model: int = 0  # packets with another model_id; they are fused all the same
    foreign_model_id: int = 0  # the latest such id
    # By sensor, what was left out because the other sensors contradicted it.
    left_out: Counter[str] = field(default_factory=Counter)

    @property
    def pending(self) -> int:
        """Packets that wait for their step to close, or for their stamp to be confirmed."""
        return self.received - self.fused - sum(self.dropped.values())
