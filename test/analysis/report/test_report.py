"""The report is one page that needs nothing else, and says what happened."""

import base64
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import rigs

from permfusion_ros.analysis.report.report import require_plots, write_report
from permfusion_ros.analysis.report.run_log import RunLog
from permfusion_ros.analysis.scoring.scoreboard import Scoreboard
from permfusion_ros.core.centre.centre import Centre
from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.fuser import Fuser
from permfusion_ros.sim.simulation import simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "default::DeprecationWarning"
)


class Page(HTMLParser):
    """A page's tags, links and text, and the text inside its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.drawn = set(), [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(dict(attributes)["src"].split(",")[1]))
            self.drawn += [text.strip() for text in svg.itertext()]
            for element in svg.iter():
                self.links += [v for name, v in element.attrib.items() if name.endswith("href")]

    def handle_data(self, data):
        self.text.append(data)

    def says(self, words):
        return any(words in text for text in self.text)


def report(path, model, runs, scored=True, title="A run", **options):
    """Fuse simulated runs, one after another, and report them."""
    centre = Centre(Fuser(model, batch_size=20))
    log, board, truths = RunLog(model), Scoreboard(model), {}

    def take(steps):
        for step in steps:
            known = {"truth": truths[step.stamp], "senders": step.tags} if scored else {}
            errors = board.add(step, **known) if scored else None
            log.add(
                step,
                errors=errors,
                prior=centre.fuser.prior,
                dropped=centre.counts.dropped,
                **known,
            )

    for run in runs:
        for step in run:
            truths[step.stamp] = step.truth
            if step.reference is not None:
                take(centre.receive(step.stamp, step.reference, reference=True))
            for packet, sender in zip(step.packets, step.senders, strict=True):
                take(centre.receive(step.stamp, packet, tag=sender))
        take(centre.flush())
        centre.reset()
    write_report(path, log, title=title, scoreboard=board, counts=centre.counts, **options)
    return Page(path), board


def test_a_rough_run_is_told_in_full(tmp_path):
    model = rigs.aircraft()
    first = list(simulate(model, 120, seed=0, loss=0.1))
    first[10].packets[0] = np.nan
    del first[50:55]
    page, board = report(tmp_path / "run.html", model, [first, simulate(model, 30, seed=1)])

    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe", "object"}
    assert {*model.states, *model.names, "reference", *board.mse, "not_finite"} <= set(page.drawn)
    assert "pitch, airspeed, velocity" in page.drawn
    assert all(f"{error:#.4g}" in page.text for error in board.mse.values())
    assert page.says("145, with 1 restart;")
    assert page.says("Steps with no output: 5. The longest gap, of 5, ended at the stamp 2.8 s.")
    assert page.says("1 dropped")


def test_names_stay_text_in_the_page_and_in_its_pictures(tmp_path):
    names = ("<script>x</script>", r"$\nope{$", "_速度&amp;")
    model = rigs.one_state()
    sensors = tuple(replace(s, name=name) for s, name in zip(model.sensors, names, strict=True))
    model = replace(model, sensors=sensors, states=('"><b>$x^2$',))
    words = {"title": "<i>title\udcff", "facts": {"<u>input": "</dd><s>bag"}}
    with matplotlib.rc_context({"text.usetex": True}):
        page, _ = report(tmp_path / "run.html", model, [simulate(model, 1, seed=0)], **words)

    assert not page.tags & {"script", "b", "i", "u", "s"}
    assert all(page.says(text) for text in (*names, "<i>title", "<u>input", "</dd><s>bag"))
    assert '"><b>$x^2$' in page.drawn
    for name in names:
        assert page.drawn.count(name) == 2  # in the legend, and on an axis


def test_a_swarm_without_a_truth_shows_its_sensors_and_their_places(tmp_path):
    model = rigs.swarm(12)
    runs = [simulate(model, 60, seed=0, loss=0.2)]
    page, _ = report(tmp_path / "run.html", model, runs, scored=False)
    assert {*model.names, "The prior at the end"} <= set(page.drawn)
    assert not page.says("Errors by method")
    assert "truth" not in page.drawn


def test_a_run_that_fused_nothing_says_why(tmp_path):
    model = rigs.one_state()
    step = next(simulate(model, 1, seed=0))
    page, _ = report(tmp_path / "run.html", model, [[step._replace(packets=np.zeros((3, 2)))]])
    assert page.says("No step was fused")
    assert page.says("wrong_length")


def test_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(PermfusionError, match="pip install matplotlib"):
        require_plots()
