"""The reference's rows meet their steps' packets, whatever else is in either file."""

import random
from pathlib import Path

import pytest
from offline_tools import AIRCRAFT, PERIOD, save_csv

from permfusion_ros.offline.arrivals import Stream
from permfusion_ros.offline.csv_source import csv_arrivals

FAR = 10**9


def span(first, last, each=1):
    return [step for step in range(first, last + 1) for _ in range(each)]


def merge(packets, reference):
    """The merged (stream, step) rows. Each file's rows must all come, in their own order."""
    files = {}
    for stream, steps in {Stream.PACKETS: packets, Stream.REFERENCE: reference}.items():
        Path(f"{stream.value}.csv").unlink(missing_ok=True)
        rows = [(step * PERIOD, [0.0] * 4) for step in steps]
        files[stream] = save_csv(Path(f"{stream.value}.csv"), rows)
    arrivals = csv_arrivals(AIRCRAFT, files, lambda items, total, unit: items)
    merged = [(arrival.stream, arrival.stamp // PERIOD) for arrival in arrivals]
    assert [step for stream, step in merged if stream is Stream.PACKETS] == packets
    assert [step for stream, step in merged if stream is Stream.REFERENCE] == reference
    return merged


def met(merged, reach=4):
    """The steps of the reference's rows that come within `reach` rows of one of their packets."""
    return [
        step
        for k, (stream, step) in enumerate(merged)
        if stream is Stream.REFERENCE
        and (Stream.PACKETS, step) in merged[max(0, k - reach) : k + reach + 1]
    ]


def test_the_reference_follows_its_steps_packets():
    merged = merge([1, 1, 3, 3, 3, 500, 501], [1, 2, 3, 4, 501, 502])
    assert " ".join(f"{stream.name[0]}{step}" for stream, step in merged) == (
        "P1 P1 R1 R2 P3 P3 P3 R3 R4 P500 P501 R501 R502"
    )


@pytest.mark.parametrize("stray", [0, -7, 3, 75, FAR])
@pytest.mark.parametrize("place", [0, 1, 40, 58, 60, 61, 120])
def test_one_wrong_stamp_in_either_file_of_a_looping_run(stray, place):
    packets, reference = span(11, 70, 3) * 2, span(11, 70) * 2
    spoilt = [*packets[: 3 * place], stray, *packets[3 * place :]]
    assert met(merge(spoilt, reference)) == reference
    spoilt = [*reference[:place], stray, *reference[place:]]
    assert met(merge(packets, spoilt)) == reference


@pytest.mark.parametrize("burst", [[0] * 40, span(FAR, FAR + 40), span(5, 45), [FAR] * 3])
def test_a_clock_that_is_wrong_for_a_while_in_one_file(burst):
    packets, reference = span(100, 200, 3), span(100, 200)
    for place in (0, 50):
        spoilt = packets[: 3 * place] + sorted(burst * 3) + packets[3 * place :]
        assert met(merge(spoilt, reference)) == reference
        assert met(merge(packets, reference[:place] + burst + reference[place:])) == reference


def test_a_loop_in_one_file_only():
    assert met(merge(span(1, 40, 3) + span(1, 90, 3), span(1, 90))) == span(1, 90)
    assert met(merge(span(1, 90, 3), span(1, 40) + span(1, 90))) == span(1, 90)


def test_loops_of_unequal_ends():
    packets = span(1, 40, 3) + span(3, 90, 3) + span(1, 20, 3)
    reference = span(5, 45) + span(1, 80) + span(1, 30)
    assert met(merge(packets, reference)) == span(5, 40) + span(3, 80) + span(1, 20)


@pytest.mark.parametrize("seed", range(10))
def test_loss_loops_and_wrong_stamps_together(seed):
    generator = random.Random(seed)
    files, sound = [[], []], [set(), set()]
    for loop, step in [(loop, step) for loop in range(3) for step in span(101, 160)]:
        for rows, kept, each in zip(files, sound, (3, 1), strict=True):
            for _ in range(each):
                if generator.random() < 0.02:
                    rows.append(generator.choice([0, generator.randrange(1, 100), FAR + step]))
                if generator.random() < 0.7:
                    rows.append(step)
                    kept.add((loop, step))
    found = [step for step in met(merge(*files), reach=8) if 100 < step < FAR]
    assert found == [step for _, step in sorted(sound[0] & sound[1])]
