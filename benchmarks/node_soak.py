"""A long run of the fusion node over DDS: is its memory flat, and every packet accounted for?

    python benchmarks/node_soak.py

The aircraft's packets come as fast as the node takes them, with 10% loss, and a bad packet in every
hundredth step. It exits with 1 if memory grows or the books do not balance.
"""

import argparse
import sys
import time
from itertools import cycle

from node_bench import private_bench, take_all

# isort: split
import numpy as np
import psutil
from ros_nodes import Fusion, stamps

from permfusion_ros.sim.simulation import simulate

AHEAD = 60  # steps sent and not yet fused: a best-effort link has little room
GREATEST_GROWTH = 2.0  # MB, after the first tenth of the run
FAULTS = [
    lambda step: (step.stamp, step.reference * np.nan),
    lambda step: (step.stamp, step.reference[:2]),
    lambda step: (step.stamp, step.reference + 1e6),
    lambda step: (step.stamp - 10**10, step.reference),
    lambda step: (step.stamp + 10**13, step.reference),
    lambda step: (0, step.reference),
]


class Tally:
    """What came out, counted here and not by the node."""

    def __init__(self, fusion):
        self._fusion = fusion
        self._topics = {s.topic: s for s in fusion.bench.node.subscriptions}
        self.steps = self.packets = self.faults = self.stamp = 0

    def until(self, steps):
        end = time.monotonic() + 30
        while self.steps < steps and time.monotonic() < end:
            time.sleep(0.002)
            take_all(self._topics["arrangements"], raw=True)
            for fused, _ in take_all(self._topics["fused"]):
                (stamp,) = stamps([fused])
                self.faults += stamp <= self.stamp or not np.isfinite(fused.state).all()
                self.packets += fused.packet_count + fused.reference_used
                self.steps, self.stamp = self.steps + 1, stamp
        if self.steps < steps:
            sys.exit(f"output stopped after {self.steps} steps\n{self._fusion.process.output}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=200_000)
    total = parser.parse_args().steps
    with private_bench() as bench:
        fusion = Fusion(bench, timeout=0, diagnostics_period=1).connected()
        node, tally, faults = psutil.Process(fusion.process.pid), Tally(fusion), cycle(FAULTS)
        memory, start = [], time.monotonic()
        for count, step in enumerate(simulate(fusion.model, total, seed=1, loss=0.1), 1):
            if count % 100 == 50:
                fusion.send(*next(faults)(step))
            fusion.send_step(step)
            if count % 20 == 0:
                tally.until(count - AHEAD + 20)
            if count % max(total // 10, 1) == 0:
                memory.append(node.memory_info().rss / 1e6)
                print(f"{count:>9} steps  {memory[-1]:7.1f} MB", flush=True)
        tally.until(total)
        seconds = time.monotonic() - start
        watch = fusion.watch
        bench.wait(lambda: watch["steps"] == total and watch["packets pending"] == 0, "the end")

    dropped = sum(watch.dropped.values())
    growth = max(memory) - memory[0]
    print(f"{tally.steps} steps in {seconds:.0f} s; memory grew by {growth:.1f} MB")
    print(f"sent {fusion.sent}, received {watch['packets received']:.0f}")
    print(f"fused {tally.packets} (the node says {watch['packets fused']:.0f}), dropped {dropped}")
    print(f"dropped, by cause: {watch.dropped}")
    print(f"outputs that were not finite, or whose stamp did not rise: {tally.faults}")
    balanced = fusion.sent == watch["packets received"] == tally.packets + dropped
    return int(not balanced or tally.faults > 0 or growth > GREATEST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
