import pytest
from robot_bags import RobotBag

from permfusion_ros.formats.model_file import load_model
from permfusion_ros.offline.drafting.drafter import Wishes, draft_rig
from permfusion_ros.offline.drafting.writing import model_text
from permfusion_ros.offline.recording import unseen


class Drafted:
    """A bag's draft, and the model that its text loads as."""

    def __init__(self, bag, out, include=(), exclude=(), **wishes):
        draft = draft_rig(bag, Wishes(include, exclude, **wishes), pytest.fail, unseen)
        draft.map_file = str(wishes.get("beacons"))
        self.bag, self.path, self.text = bag, out, model_text(draft)
        out.write_text(self.text, encoding="utf-8")
        self.model = load_model(out)
        self.left_out, self.unknown = draft.left_out, " ".join(draft.unknown)
        self.named = {sensor.name: sensor for sensor in self.model.sensors}
        self.sensors = {each.input.topic: each for each in reversed(self.model.sensors)}
        self.measures = {topic: " ".join(each.measures) for topic, each in self.sensors.items()}

    def reads(self, topic, state):
        """The field and the scale."""
        sensor = self.sensors[topic]
        number, source = sensor.measures.index(state), sensor.input
        return source.fields[number], source.scale[number % len(source.scale)]


@pytest.fixture
def robot():
    return RobotBag()


@pytest.fixture
def drafted(tmp_path):
    """Drafts a `RobotBag`, or the bag at a path."""

    def drafted(bag, name="bag", **options):
        path = bag.write(tmp_path / name) if isinstance(bag, RobotBag) else bag
        return Drafted(path, tmp_path / "rig.yaml", **options)

    return drafted
