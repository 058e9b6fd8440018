"""Ways in which real senders differ from the model, applied to simulated steps."""

import numpy as np

from permfusion_ros.api import LocalFilter


def with_values(steps, change):
    """Every estimate goes through `change`."""
    return [
        step._replace(
            packets=change(step.packets),
            reference=None if step.reference is None else change(step.reference),
        )
        for step in steps
    ]


def reading(sensor, truth, random):
    return sensor.C @ truth + np.linalg.cholesky(sensor.R) @ random.standard_normal(len(sensor.C))


def with_sender(model, steps, sender, advance):
    """One sender's estimate becomes advance(step number, predicted estimate, innovation)."""
    random, sensor = np.random.default_rng(7), model.sensors[sender]
    estimate, changed = steps[0].estimates[sender], [steps[0]]
    for number, step in enumerate(steps[1:], start=1):
        predicted = model.A @ estimate
        innovation = reading(sensor, step.truth, random) - sensor.C @ predicted
        estimate = advance(number, predicted, innovation)
        packets = step.packets.copy()
        packets[step.senders == sender] = estimate
        changed.append(step._replace(packets=packets))
    return changed


def without(step, sender):
    heard = step.senders != sender
    return step._replace(packets=step.packets[heard], senders=step.senders[heard])


def with_missed_readings(model, steps, share):
    """The senders run our own local filter, from a cold start, and miss a share of readings."""
    random = np.random.default_rng(5)
    filters = [LocalFilter(model, sensor) for sensor in model.sensors]
    changed = []
    for step in steps:
        sent = [
            local.step(None if random.random() < share else reading(sensor, step.truth, random))
            for local, sensor in zip(filters, model.sensors, strict=True)
        ]
        senders = np.array([i for i in step.senders if sent[i] is not None], dtype=int)
        packets = np.array([sent[i] for i in senders]).reshape(-1, len(model.states))
        changed.append(step._replace(packets=packets, senders=senders))
    return changed
