"""`init`, then `fit`, with no truth used; and then the error of each against the truth.

    python benchmarks/whole_way.py [--only plaza highway] [--cases FOLDER]

The recordings are in the folder that PERMFUSION_RECORDINGS names. `init` is given only the places
of their beacons. `--cases` takes a folder of folders that each have a `bag` and a `truth.csv`.
Errors count from 5 s on: these models have no `start`, so the first steps are nowhere.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from fit import permfusion

from permfusion_ros.formats.model_file import load_model

RECORDINGS = ("plaza", "labyrinth", "mrclam", "highway", "anchors", "walk")
SEARCH = 5.0  # seconds


def scored(model, source, truth, folder):
    """The error in the plane, and the honesty."""
    out = folder / "fused.csv"
    options = "--from-sensors", "--truth", truth, "--out", out, "--force"
    score = permfusion("replay", model, source, *options)[0]
    rows = np.loadtxt(out, delimiter=",", skiprows=1, usecols=(0, 1, 2))
    true = np.genfromtxt(truth, delimiter=",", names=True)
    stamps, x, y = rows[(rows[:, 0] > rows[0, 0] + SEARCH) & (rows[:, 0] < true["stamp"][-1])].T
    dx, dy = (each - np.interp(stamps, true["stamp"], true[n]) for each, n in ((x, "x"), (y, "y")))
    error = np.sqrt(np.mean(dx * dx + dy * dy))
    return f"{error:7.3f} ({score['nees'] / score['honest_nees']:5.2f})"


def whole_way(home, folder):
    source = next(path for path in (home / "bag", home / "readings") if path.exists())
    given, options = home / "model.yaml", []
    beacons = [b for s in load_model(given).sensors for b in s.beacons] if given.exists() else []
    if beacons:
        places = (",".join(map(str, beacon)) + "\n" for beacon in beacons)
        (folder / "map.csv").write_text("name,x,y,z\n" + "".join(places))
        options = ["--beacons", folder / "map.csv"]
    draft, tuned = folder / "draft.yaml", folder / "tuned.yaml"
    permfusion("init", source, "--out", draft, "--force", *options)
    _, seconds, _ = permfusion("fit", draft, source, "--out", tuned, "--force")
    scores = [scored(model, source, home / "truth.csv", folder) for model in (draft, tuned)]
    print(f"{home.name:16}  {seconds:7.0f}  {'  '.join(scores)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--cases", type=Path)
    args = parser.parse_args()
    root = args.cases or Path(os.environ["PERMFUSION_RECORDINGS"])
    names = args.only or (
        sorted(each.name for each in root.iterdir()) if args.cases else RECORDINGS
    )
    print(f"{'':16}  CPU (s)  {'draft':>15}  {'tuned':>15}")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            whole_way(root / name, Path(folder))


if __name__ == "__main__":
    main()
