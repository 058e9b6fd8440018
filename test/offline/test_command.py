"""The command as a whole: its refusals, and real processes with terminals, pipes and signals."""

import fcntl
import json
import os
import pty
import resource
import shutil
import signal
import struct
import subprocess
import sys
import termios
import time
from pathlib import Path

import pytest
from offline_tools import AIRCRAFT, refusal, result, run

from permfusion_ros.api import load_model
from permfusion_ros.formats.model_file import shipped_models

COMMAND = [sys.executable, "-m", "permfusion_ros.cli.main"]


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    result("models", "aircraft", "--out", folder / "rig.yaml")
    for out in ("run.csv", "bag"):
        result("simulate", folder / "rig.yaml", "--steps", 5, "--out", folder / out)
    return folder


@pytest.fixture
def inputs(simulated):
    shutil.copytree(simulated, ".", dirs_exist_ok=True)
    Path("link.csv").symlink_to("run.csv")
    Path("empty.csv").write_text("stamp,u,w,q,theta\n")
    Path("unstamped.csv").write_text("stamp,u,w,q,theta\n,1,2,3,4\n")


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("replay rig.yaml run.csv --out run.csv --force", "would change the input run.csv"),
        ("replay rig.yaml run.csv --out link.csv --force", "would change the input"),
        ("replay rig.yaml run.csv --truth run_truth.csv --out run_truth.csv --force", "the input"),
        ("replay rig.yaml run.csv --save-prior rig.yaml --force", "the input rig.yaml"),
        ("replay rig.yaml bag --out bag --force", "would change the input"),
        ("replay rig.yaml bag --out bag/more.mcap", "would change the input"),
        ("replay rig.yaml bag --report bag/metadata.yaml --force", "would change the input"),
        ("replay rig.yaml bag/bag.mcap --out bag --force", "would change the input"),
        ("replay rig.yaml bag --out . --force", "would change the input"),
        ("replay rig.yaml bag --out new.csv --report new.csv", "two outputs"),
        ("replay rig.yaml bag --out run.csv", "--force"),
        ("replay rig.yaml bag --out nowhere/new.csv", "no folder"),
        ("replay rig.yaml bag --out new.csv --storage mcap", "the name says CSV"),
        ("replay rig.yaml bag --reference run_reference.csv", "--reference goes with a CSV"),
        ("replay rig.yaml bag --seed 0", "--seed goes with --from-sensors"),
        ("replay rig.yaml bag --reference-topic estimates", "named for both"),
        ("replay rig.yaml bag --method best", "there is no method 'best'"),
        ("replay rig.yaml bag --forgetting nan", "expected a number from 0 to 1"),
        ("replay rig.yaml run.csv --from-sensors", "not a bag"),
        ("replay rig.yaml run.csv --reference absent.csv --out new.csv", "absent.csv"),
        ("replay rig.yaml absent.csv", "absent.csv: no such file"),
        ("replay rig.yaml empty.csv --out new.csv", "nothing to fuse"),
        ("replay rig.yaml unstamped.csv --out new", "1 zero_stamp"),
        ("replay ground_robot bag --out new.csv", "15 wrong_length"),
        ("replay ground_robot run.csv --reference run.csv", "the model has no reference"),
        ("simulate rig.yaml --out rig.yaml --force", "would change the input"),
        ("simulate rig.yaml --out run.csv", "--force"),
        ("simulate rig.yaml --out new --steps 0", "at least 1"),
        ("simulate absent --out new", "shipped models"),
        ("inspect .", "name one of the bags in it: bag"),
        ("models absent", "choose from aircraft"),
        ("models aircraft --out rig.yaml", "--force"),
        ("fuse", "invalid choice"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_no_file(inputs, arguments, problem):
    before = everything()
    assert problem in refusal(*arguments.split())
    assert everything() == before


def test_a_file_beside_the_packets_is_not_overwritten():
    Path("run_truth.csv").write_text("mine")
    assert "run_truth.csv" in refusal("simulate", "aircraft", "--out", "run.csv")
    assert everything() == {Path("run_truth.csv"): b"mine"}


@pytest.mark.parametrize(
    "outputs",
    ["--out a.csv --report b.html", "--out a.mcap", "--out a.db3", "--out a"],
)
def test_a_failed_write_names_its_file(outputs):
    result("simulate", "aircraft", "--steps", 100, "--out", "run.csv")
    before, limits = everything(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        line = refusal("replay", "aircraft", "run.csv", *outputs.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{outputs.split()[1]}: cannot be written" in line
    assert everything() == before


def test_a_time_column_is_named_for_all_files(inputs):
    for path in map(Path, ("run.csv", "run_truth.csv")):
        path.write_text(path.read_text().replace("stamp", "when"))
    arguments = "replay", "aircraft", "run.csv", "--truth", "run_truth.csv"
    assert result(*arguments, "--time-column", "when")["scored_steps"] == 5
    assert "give --time-column" in refusal(*arguments)


def test_inspect(inputs):
    outcome = result("inspect", "bag")
    kind = "permfusion_ros/msg/LocalEstimate"
    assert outcome["topics"] == [
        {"name": name, "type": kind, "count": count}
        for name, count in [("/estimates", 15), ("/reference", 5), ("/truth", 5)]
    ]
    assert outcome["duration"] == pytest.approx(0.2, abs=1e-3)
    assert f"/estimates  {kind}     15" in run("inspect", "bag")[1]


def test_models_lists_prints_and_copies(inputs):
    assert [entry["name"] for entry in result("models")["models"]] == list(shipped_models())
    assert run("models", "aircraft")[1] == Path("rig.yaml").read_text(encoding="utf-8")
    assert load_model("rig.yaml").model_id == AIRCRAFT.model_id


def without(modules, *arguments):
    """The command in a process that cannot import `modules`."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({modules.split()}));"
        "from permfusion_ros.cli.main import main; sys.exit(main())"
    )
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


def test_each_command_imports_only_what_it_needs(inputs):
    assert "replay" in without("numpy scipy yaml rclpy", "--help").stdout
    done = without("rclpy matplotlib", "replay", "aircraft", "bag", "--out", "fused", "--json")
    assert (json.loads(done.stdout)["steps"], done.stderr) == (5, "")
    optional = "rclpy matplotlib rosbags mcap tqdm"
    assert without(optional, "replay", "aircraft", "run.csv", "--out", "f.csv").returncode == 0
    assert "not installed (rosbags, mcap). Run: " in without(optional, "inspect", "bag").stderr


@pytest.mark.parametrize(("number", "out"), [(signal.SIGINT, "x.csv"), (signal.SIGTERM, "x")])
def test_a_signal_leaves_no_output(number, out):
    arguments = ["simulate", "aircraft", "--steps", "3000000", "--out", out]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 60
            while not any(path.is_file() and path.stat().st_size for path in Path().rglob("*")):
                assert time.monotonic() < deadline and process.poll() is None
                time.sleep(0.02)
            assert not Path(out).exists()
            for _ in range(3):
                process.send_signal(number)
            assert process.wait(60) == 128 + number
        finally:
            process.kill()
        assert process.stderr.read() == "permfusion: interrupted\n"
    assert not everything()


def test_a_closed_pipe_ends_it_quietly(inputs):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "inspect", "bag"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_terminal_gets_a_progress_bar(inputs):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    arguments = [*COMMAND, "replay", "aircraft", "bag", "--json"]
    done = subprocess.run(arguments, stdout=subprocess.PIPE, stderr=terminal, check=True)
    os.close(terminal)
    shown = os.read(screen, 10_000)
    os.close(screen)
    assert b"0%|" in shown and b"messages" in shown
    assert json.loads(done.stdout)["steps"] == 5
