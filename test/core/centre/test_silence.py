"""Steps stop waiting for a silent sensor, and fuse it again when it returns."""

import pytest
import rigs

from permfusion_ros.api import Centre, Fuser, simulate

REFERENCE = -1


def play(model, steps, is_silent, method="track", loss=0.0):
    """By step, its count of estimates and whether it was fused without waiting; and the centre."""
    centre, counts, prompt = Centre(Fuser(model, method)), {}, set()
    for number, step in enumerate(simulate(model, steps, 0, loss)):
        sent = list(zip(step.senders, step.packets, strict=True))
        sent += [] if step.reference is None else [(REFERENCE, step.reference)]
        for sender, values in sent:
            if is_silent(number, sender):
                continue
            now = number * model.period
            for fused in centre.receive(step.stamp, values, reference=sender == REFERENCE, now=now):
                own = round(fused.stamp / model.period / 1e9) - 1
                counts[own] = len(fused.packets) + (fused.reference is not None)
                prompt |= {own} & {number}
    return counts, prompt, centre


@pytest.mark.parametrize(
    ("model", "silent", "method"),
    [
        (rigs.aircraft(), 1, "track"),
        (rigs.aircraft(), REFERENCE, "track"),
        (rigs.aircraft(), 1, "bayes"),
        (rigs.identical(), 1, "track"),
        (rigs.one_state(), 0, "track"),
    ],
    ids=["sensor", "reference", "bayes", "identical", "one state"],
)
def test_a_silent_sensor_is_not_waited_for_until_it_returns(model, silent, method):
    counts, prompt, centre = play(model, 110, lambda k, s: s == silent and 20 <= k < 80, method)
    size = len(model.all_sensors)
    assert prompt.issuperset(range(45, 80))
    assert all(counts[k] == size - 1 for k in range(20, 80))
    assert all(counts[k] == size for k in range(82, 110))
    assert sum(centre.counts.dropped.values()) <= 1


def test_a_sensor_that_pauses_again_and_again_is_soon_waited_for():
    _, _, centre = play(rigs.aircraft(), 300, lambda k, sender: sender == 1 and k % 25 > 4)
    assert sum(centre.counts.dropped.values()) <= 2


@pytest.mark.parametrize(
    "model", [rigs.aircraft(), rigs.identical(4)], ids=["aircraft", "identical"]
)
@pytest.mark.parametrize("loss", [0.2, 0.6])
def test_loss_is_no_silence(model, loss):
    _, _, centre = play(model, 600, lambda *_: False, loss=loss)
    assert not any(centre.counts.dropped.values())
