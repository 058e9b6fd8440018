import os

import pytest
from ros_harness import Bench

from permfusion_ros.nodes.launching.supervisor import command_line


@pytest.fixture
def bench():
    with Bench(forks=True) as bench:
        yield bench
        for subscription in list(bench.node.subscriptions):  # or fusion awaits their answers
            bench.node.destroy_subscription(subscription)


@pytest.fixture
def start(bench):
    """Starts a description's nodes in the bench's namespace, and gives their processes by name."""

    def start(nodes):
        for node in nodes:
            if "grace" in node.parameters:  # the bench announces itself as often as they do
                node.parameters["grace"] = 1.0
        return {
            node.name: bench.run(
                [*command_line(node), "-r", f"__ns:={bench.namespace}"],
                env={**os.environ, **node.environment},
            )
            for node in nodes
        }

    return start
