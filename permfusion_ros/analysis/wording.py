"""Words and numbers as tables and pages show them. The command's parsers import it: no NumPy."""

from __future__ import annotations

SHOWN_ORDERS = 6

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


def digits(value: float, count: int = 4) -> str:
    """`value` to `count` significant digits, trailing zeros included."""
    return f"{value:#.{count}g}".rstrip(".")


def counted(count: int, noun: str) -> str:
    """For example, "1 step" or "2,000 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share(value: float) -> str:
    """A percentage, which is 100% only if nothing is short of it."""
    return "100%" if value == 1 else f"{min(value, 0.9999):.2%}"
