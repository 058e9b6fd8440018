"""`permfusion demo` and `permfusion run`, as a user starts and stops them."""

import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from ros_harness import PATIENCE

from permfusion_ros.cli.main import main
from permfusion_ros.formats.bags.reader import BagReader
from permfusion_ros.msg import FusedEstimate

PERMFUSION = [sys.executable, "-m", "permfusion_ros.cli.main"]
STEPS = 100
# Interrupted as a module loads, which turns that into an error as compiled ones do.
INTERRUPTED = """
import signal, sys
class Finder:
    def find_spec(name, *_):
        try:
            if name == 'permfusion_ros.{}':
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError(name) from None
sys.meta_path.insert(0, Finder)
from permfusion_ros.{}
"""


def permfusion(*arguments, **options):
    return subprocess.run(
        [*PERMFUSION, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options
    )


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    """The folder and the scores of one run through the channel."""
    folder = tmp_path_factory.mktemp("demo")
    arguments = f"demo --steps {STEPS} --rate 2 --loss 0.2 --seed 3 --json"
    done = permfusion(*arguments.split(), "--record", "run: 1", "--report", "run.html", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    (folder / "stderr.txt").write_text(done.stderr)
    return folder, json.loads(done.stdout)


def test_a_car_is_found_among_the_poles_of_a_large_map():
    done = permfusion("demo", "--model", "poles", "--steps", 20, "--json")
    scores = json.loads(done.stdout)
    assert scores["steps"] == 20
    assert scores["identified"] > 0.8


def test_no_sensor_is_reported_for_the_simulations_speed(lossy):
    lines = (lossy[0] / "stderr.txt").read_text().splitlines()
    assert lines[0].startswith("Starting 9 nodes")
    assert not [line for line in lines if "sensor" in line.partition("]")[0]]


def test_every_step_is_scored_for_every_method(lossy):
    _, scores = lossy
    mse = scores["mse"]
    assert scores["steps"] == STEPS
    assert set(mse) == {"track", "bayes", "greedy", "map", "direct", "average", "oracle", "limit"}
    assert mse["track"] < 1.1 * mse["limit"] < mse["bayes"] < mse["average"]
    assert scores["identified"] > 0.95
    assert sum(entry["probability"] for entry in scores["prior"]) == pytest.approx(1)


def test_the_report_is_written(lossy):
    assert "Errors by method" in (lossy[0] / "run.html").read_text()


def test_the_recording_holds_every_step_less_the_lost_packets(lossy):
    with BagReader(lossy[0] / "run: 1", warn=pytest.fail) as bag:
        for topic in ("/truth", "/reference", "/fused", "/arrangements"):
            assert len(list(bag.messages([topic]))) == STEPS
        assert bag.topics["/estimates"].count == pytest.approx(0.8 * 3 * STEPS, abs=30)


def test_replaying_the_recording_gives_what_the_live_node_gave(lossy):
    folder, _ = lossy
    assert main(["replay", "aircraft", f"{folder}/run: 1", "--out", f"{folder}/again.csv"]) == 0
    with (folder / "again.csv").open() as file:
        again = [
            [float(row[name]) for name in ("u", "w", "q", "theta")] for row in csv.DictReader(file)
        ]
    with BagReader(folder / "run: 1") as bag:
        live = [message.state for _, _, message in bag.messages(["/fused"])]
    # On a busy machine, a packet may be late for the node and not for the recorder.
    assert np.isclose(again, live, atol=1e-6).all(axis=1).mean() > 0.8


def running_demo(bench, sign):
    """The demo as a terminal would start it, and its nodes."""
    demo = bench.run(
        [*PERMFUSION, "demo", "--model=robot", "--steps=0", "--rate=0.2"], start_new_session=True
    )
    bench.wait(lambda: len(psutil.Process(demo.pid).children()) == 3 and sign in demo.output)
    return demo, psutil.Process(demo.pid).children()


@pytest.mark.parametrize(("sign", "status"), [("Starting", 130), ("Mean squared error", 0)])
def test_ctrl_c_twice_ends_every_node_with_no_traceback(bench, sign, status):
    demo, nodes = running_demo(bench, sign)
    os.killpg(demo.pid, signal.SIGINT)
    os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait() == status
    assert "Traceback" not in demo.output
    assert not any(node.is_running() for node in nodes)


@pytest.mark.parametrize(
    ("entry", "loading", "status"),
    [
        ("nodes.__main__ import main; sys.exit(main(['fusion_node']))", "nodes.running", 0),
        ("nodes.__main__ import main; sys.exit(main(['fusion_node']))", "nodes.outputs", 0),
        ("cli.__main__ import main; sys.exit(main())", "cli.common", 130),
        ("cli.__main__ import main; sys.exit(main())", "cli.demo", 130),
    ],
)
def test_ctrl_c_during_start_up_is_no_error(bench, entry, loading, status):
    process = bench.run([sys.executable, "-c", INTERRUPTED.format(loading, entry), "demo"])
    assert process.wait() == status
    assert process.output in ("", "permfusion: interrupted\n")


def test_a_node_that_crashes_ends_the_demo_with_an_error(bench):
    demo, nodes = running_demo(bench, "Starting")
    nodes[-1].send_signal(signal.SIGUSR1)  # fatal, and leaves no core file
    assert demo.wait() == 1
    assert "crashed" in demo.output.splitlines()[-1]
    assert not any(node.is_running() for node in nodes)


def test_a_killed_demo_leaves_no_orphan(bench, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    demo, nodes = running_demo(bench, "Starting")
    demo.stop(signal.SIGKILL)
    _, left = psutil.wait_procs(nodes, PATIENCE)
    assert all(node.status() == psutil.STATUS_ZOMBIE for node in left)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("demo --model nothing", "no such model file"),
        ("demo --method best", "there is no method 'best'"),
        ("demo --loss 2", "from 0 to 1"),
        ("demo --report taken.html", "exists already"),
        ("run nothing", "fusion_node"),
        ("run fusion_node", "the parameter model is not set"),
        ("run player_node --ros-args -p bag:=nothing", "nothing"),
    ],
)
def test_a_mistake_gets_one_message(bench, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.html").write_text("mine")
    code = "import sys; from permfusion_ros.cli.main import main; sys.exit(main())"
    process = bench.run([sys.executable, "-c", code, *arguments.split()])
    assert process.wait() != 0
    (message,) = [line for line in process.output.splitlines() if not line.startswith("[")]
    assert cause in message
    assert (tmp_path / "taken.html").read_text() == "mine"


def test_run_starts_a_node_with_ros_arguments(bench):
    arguments = f"run fusion_node --ros-args -p model:=aircraft -r __ns:={bench.namespace}"
    bench.listen(FusedEstimate, "fused")
    node = bench.run([*PERMFUSION, *arguments.split()])
    bench.wait(bench.hears_publishers, "the node")
    assert node.stop() == 0
