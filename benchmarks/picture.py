"""Draws the README's picture: a real robot among landmarks whose IDs were hidden.

python benchmarks/picture.py FOLDER OF RECORDINGS docs/found.png
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from matplotlib.figure import Figure
from peer_readings import Extended, paired, read

from permfusion_ros.analysis.report import plotting
from permfusion_ros.analysis.report.path_log import PathLog
from permfusion_ros.analysis.report.path_plots import draw_path
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.core.centres import make_centre
from permfusion_ros.offline.replay import ReadingsReplay, with_senders_hidden


def draw(axes, title, model, steps, truth_file):
    log, board = PathLog(model), Scoreboard(model)
    for step, truth in paired(model, steps, truth_file):
        log.add(step.result.state, step.result.covariance, truth, step.result.degraded, False)
        board.add(step, truth, step.tags)
    draw_path(axes, model, log.points, ellipses=25)
    axes.set_title(f"{title}\n{board.position_rms:.2f} m off, {board.identified:.2%} named rightly")
    axes.set_xlabel("metres")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recordings", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    model, told, truth = read(arguments.recordings, "mrclam")
    hidden = list(with_senders_hidden(model, told))
    with plotting.style():
        figure = Figure(figsize=(8, 4.6))
        peer, ours = figure.subplots(1, 2)
        draw(peer, "Kalman filter, nearest neighbour", model, Extended(model).steps(hidden), truth)
        draw(ours, "permfusion_ros", model, ReadingsReplay(make_centre(model)).run(hidden), truth)
        plotting.legend_beside(ours)
        figure.savefig(arguments.out, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
