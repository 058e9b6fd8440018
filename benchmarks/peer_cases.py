"""The packets that every method in peers.py gets."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import quadrotor
import rigs

from permfusion_ros.core.rig.grid import StepGrid
from permfusion_ros.core.rig.model import Model
from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.recording import open_recording
from permfusion_ros.offline.sensor_source import RecordedSensors
from permfusion_ros.sim.channel import Channel
from permfusion_ros.sim.simulation import simulate


class Step(NamedTuple):
    packets: np.ndarray
    senders: np.ndarray
    reference: np.ndarray | None
    truth: np.ndarray | None
    elapsed: int = 1


class Case(NamedTuple):
    name: str
    model: Model
    steps: list[Step]
    trial_steps: int  # how many of the first steps a peer is tuned on

    @property
    def loss(self):
        return 1 - np.mean([len(step.packets) for step in self.steps]) / len(self.model.sensors)


def simulated_cases(seed):
    for name, model, loss, count, trial in (
        ("aircraft", rigs.aircraft(), 0.0, 2000, 300),
        ("aircraft, 20% loss", rigs.aircraft(), 0.2, 2000, 300),
        ("aircraft, 50% loss", rigs.aircraft(), 0.5, 2000, 300),
        ("16 sensors, 20% loss", rigs.swarm(16), 0.2, 450, 130),
    ):
        run = simulate(model, count, seed, loss)
        yield Case(
            name, model, [Step(s.packets, s.senders, s.reference, s.truth) for s in run], trial
        )


def recorded_cases(folder, seed):
    for name, path in (("rover", "rover/rover.bag"), ("turtlebots", "turtlebots")):
        model = load_model(name)
        with open_recording(model, folder / path, print) as recording:
            arrivals = RecordedSensors(model, recording).arrivals()
            sent = [(arrival.stamp, arrival.sender, arrival.values) for arrival in arrivals]
        yield Case(name, model, shuffled_steps(model, sent, seed), 400)
    model = load_model("quadrotor")
    steps = shuffled_steps(model, quadrotor.sent_estimates(model, folder), seed)
    yield Case("quadrotor, first 20 s", model, steps[:2400], 400)


def shuffled_steps(model, sent, seed):
    """Steps from (stamp, sender, estimate) triples, each in an order that the channel draws."""
    grid, channel, by_step = StepGrid(model.period), Channel(model, seed), defaultdict(dict)
    for stamp, sender, estimate in sent:
        by_step[grid.step(stamp)][sender] = estimate
    steps, last = [], min(by_step) - 1
    for number, estimates in sorted(by_step.items()):
        senders = np.array([sender for sender in channel.draw() if sender in estimates])
        packets = np.array([estimates[sender] for sender in senders])
        steps.append(Step(packets, senders, None, None, number - last))
        last = number
    return steps
