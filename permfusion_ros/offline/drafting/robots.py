"""Picks one robot's streams, where a bag holds several robots."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import permutations

from permfusion_ros.offline.drafting.draft import Draft
from permfusion_ros.offline.drafting.motion import Motion, compare_speeds, compare_turns
from permfusion_ros.offline.drafting.names import is_base_frame, twin_namespaces
from permfusion_ros.offline.drafting.signals import size
from permfusion_ros.offline.drafting.streams import ODOMETRY


def one_robot(motions: list[Motion], included: Collection[str], draft: Draft) -> list[Motion]:
    """The streams of the robot that `included` is on, or else of the best equipped that moves.

    The first is the one that the others were held against.
    """
    movers = [each for each in motions if {"linear", "position"} & set(each.stream.parts)]
    if not movers:
        return motions
    rivals = _rival_namespaces(movers)

    def apart(one: Motion, other: Motion) -> str:
        """Why `other` is not on the robot of `one`; empty if it may be."""
        for ours, theirs in rivals:
            if one.topic.startswith(ours) and other.topic.startswith(theirs):
                return f"it is in {theirs[:-1]}, which is another robot than {ours[:-1]}"
        if other in movers and compare_speeds(other, one).unlike:
            return f"its speed is not that of {one.topic}, so it is on another robot, or faulty"
        return ""

    def merit(motion: Motion) -> tuple[object, ...]:
        company = [each for each in motions if not apart(motion, each)]
        return (
            sum(each.topic in included for each in company),
            motion.topic in included,
            any(motion.topic.startswith(ours) for ours, _ in rivals),
            motion.travels,
            len(company),
            motion.stream.type == ODOMETRY,
            "linear" in motion.stream.parts,
        )

    chosen = [each.topic for each in motions if each.topic in included]
    named = [ours for ours, _ in rivals if any(topic.startswith(ours) for topic in chosen)]
    anchor = max([m for m in movers if m.topic.startswith(tuple(named))] or movers, key=merit)
    kept = [anchor]
    for motion in motions:
        reason = "" if motion.topic in included else apart(anchor, motion)
        if reason:
            draft.leave_out(motion.stream, f"{reason}; to draft that robot, --include it")
        elif motion is not anchor:
            kept.append(motion)
    return kept


def distance_in_motion(motion: Motion, anchor: Motion) -> float:
    """How unlike their speeds and turns are, to choose between robots that move much alike."""
    span = max(motion.span, anchor.span)
    pairs = (motion.speed(span), anchor.speed(span)), (motion.turn(span), anchor.turn(span))
    return sum(size(ours - theirs) / (size(theirs) or 1.0) for ours, theirs in pairs)


def _rival_namespaces(movers: list[Motion]) -> list[tuple[str, str]]:
    """Pairs of namespaces that hold a robot each, both ways round."""
    rivals: list[tuple[str, str]] = []
    for one, other in permutations(movers, 2):
        twins = twin_namespaces(one.topic, other.topic)
        if twins is None or not one.stream.type == other.stream.type == ODOMETRY:
            continue
        frames = one.stream.child_frame, other.stream.child_frame
        numbered = re.sub(r"\d+", "", twins[0]) == re.sub(r"\d+", "", twins[1])
        prefixed = len({frame.rpartition("/")[0] for frame in frames} - {""}) == 2
        named = all(map(is_base_frame, frames)) and (numbered or prefixed)
        speeds, turns = compare_speeds(one, other), compare_turns(one, other)
        if named or speeds.unlike or (turns.unlike and (numbered or not speeds.alike)):
            rivals += twins, twins[::-1]
    return rivals
