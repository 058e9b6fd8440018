"""Kills the fusion node again and again while packets flow: does each new one hear them?

    python benchmarks/restarts.py [--shared-memory]

The nodes have the profile config/no_shared_memory.xml, unless --shared-memory is given.
It exits with 1 if any new node stays deaf, or if this sender is frozen inside Fast DDS.
"""

import argparse
import faulthandler
import os
import random
import statistics
import sys
import time
from itertools import count
from signal import SIGKILL

from node_bench import private_bench

# isort: split
from ros_nodes import Fusion, stamps

from permfusion_ros.nodes.domain import NO_SHARED_MEMORY
from permfusion_ros.sim.simulation import simulate

DEAF_AFTER = 25.0  # seconds from the node's start: more than DDS takes to forget the old one
FROZEN_AFTER = 120.0


def seconds_to_fuse(fusion, steps):
    """From the new node's first log line to its first output; None if it is deaf."""
    fusion.bench.wait(lambda: "model_id" in fusion.process.output, "the node to start")
    start, first = time.monotonic(), next(steps).stamp
    fusion.fused.clear()
    while time.monotonic() - start < DEAF_AFTER:
        fusion.send_step(next(steps))
        time.sleep(0.02)
        for _ in range(4):
            fusion.bench.spin(0)
        if any(stamp > first for stamp in stamps(fusion.fused)):
            return time.monotonic() - start
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--restarts", type=int, default=100)
    parser.add_argument("--shared-memory", action="store_true", help="as Fast DDS is by default")
    args = parser.parse_args()
    times, bursts = [], random.Random(0)
    with private_bench() as bench:
        if not args.shared_memory:
            os.environ.update(NO_SHARED_MEMORY)
        fusion = Fusion(bench, timeout=0, diagnostics_period=1)
        steps = iter(simulate(fusion.model, 10**7, seed=1))
        for restart in count():
            faulthandler.dump_traceback_later(FROZEN_AFTER, exit=True)
            seconds = seconds_to_fuse(fusion, steps)
            print(f"{restart:>4}  {'deaf' if seconds is None else f'{seconds:.1f} s'}", flush=True)
            times.append(seconds)
            if restart == args.restarts:
                break
            for _ in range(bursts.randrange(1, 8)):
                fusion.send_step(next(steps))
            fusion.process.stop(SIGKILL)
            fusion.start()
    heard = [seconds for seconds in times[1:] if seconds is not None]
    print(f"deaf in {args.restarts - len(heard)} of {args.restarts} restarts")
    if heard:
        print(f"fusing after {statistics.median(heard):.1f} s (median), {max(heard):.1f} s at most")
    return int(len(heard) < args.restarts)


if __name__ == "__main__":
    sys.exit(main())
