"""Words and numbers as tables and pages show them. The command's parsers import it: no NumPy."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from permfusion_ros.core.naming.orders import Arrangement
    from permfusion_ros.core.rig.model import Model

SHOWN_ORDERS = 6
_EVEN = 1.35  # the factor from uniform within which learning leaves a prior that is uniform
_NEAR = 2.0  # the factor within which its range says as much as a list of its orders

MEANINGS = {
    "track": "identity and state from the packets' history",
    "bayes": "every order, weighted by its posterior",
    "sEM": "bayes, with the prior learned by stepwise EM",
    "greedy": "the likeliest order",
    "map": "the most probable order, prior included",
    "direct": "packets taken to be in the model's order",
    "average": "the plain mean of the estimates",
    "oracle": "senders known, one step's packets",
    "limit": "senders known, all packets so far",
}
_READING_MEANINGS = {
    "track": "rival histories of who sent what",
    "greedy": "the likeliest sender of each reading",
}


def meanings(model: Model) -> Mapping[str, str]:
    """What each method is, in that kind of rig."""
    return _READING_MEANINGS if model.of_readings else MEANINGS


def drop_causes(model: Model) -> Mapping[str, str]:
    """What each cause of a drop is, in that kind of rig."""
    from permfusion_ros.core.counts import DROP_CAUSES
    from permfusion_ros.core.readings.reading import READING_CAUSES

    return READING_CAUSES if model.of_readings else DROP_CAUSES


def sent_noun(model: Model) -> str:
    """What that kind of rig's sensors send."""
    return "reading" if model.of_readings else "packet"


def digits(value: float, count: int = 4) -> str:
    """`value` to `count` significant digits, trailing zeros included."""
    return f"{value:#.{count}g}".rstrip(".")


def counted(count: int, noun: str) -> str:
    """For example, "1 step" or "2,000 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share(value: float) -> str:
    """A percentage, which is 100% only if nothing is short of it."""
    return "100%" if value == 1 else f"{min(value, 0.9999):.2%}"


def even_prior(model: Model, orders: Sequence[Arrangement]) -> str | None:
    """One sentence for a prior that favours no order, given its likeliest; else None."""
    count, what = math.factorial(len(model.sensors)), "orders of arrival"
    if model.of_readings:
        from permfusion_ros.core.prior.succession_prior import MAX_ORDERED

        sizes = (len(feed.senders) for feed in model.feeds)
        count = sum(size**2 for size in sizes if 1 < size <= MAX_ORDERED)
        what = "pairs of a sender and the next"
    chances = [probability for _, probability in orders]
    if not chances or not 1 / _EVEN < min(chances) * count <= max(chances) * count < _EVEN:
        return None
    if count == 1:
        return "One sensor has only one order of arrival, so there is no prior to learn."
    return f"The prior is about uniform over the {count:,} {what}."


def prior_lines(model: Model, orders: Sequence[Arrangement]) -> list[str]:
    """A prior's likeliest orders, for a terminal or a log."""
    if sentence := even_prior(model, orders):
        return [sentence]
    chances = [probability for _, probability in orders]
    is_whole = not model.of_readings and len(chances) == math.factorial(len(model.sensors))
    if is_whole and all(1 / _NEAR < p * len(chances) < _NEAR for p in chances):
        span = f"{min(chances):.2f} to {max(chances):.2f}"
        return [f"The prior is near uniform: each of the {len(chances)} orders has {span}."]
    what = "pairs of a sender and the next" if model.of_readings else "orders"
    return [f"Likeliest {what} in the learned prior:"] + [
        f"  {probability:.3f}  {', '.join(order)}" for order, probability in orders[:SHOWN_ORDERS]
    ]
