"""The model file: what it accepts, and what it says of the rest."""

import math

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec
from scipy.linalg import expm

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.core.rig.sensors import Datum, Input
from permfusion_ros.formats.model_file import load_model, shipped_models

RIG = """\
period: 0.5
states: [x, v]
A: [[1, 0.5], [0, 1]]
Q: [[0.25, 0], [0, 0.25]]
reference:
  C: [[1, 1]]
  R: [[2]]
sensors:
  - name: left
    C: [[1, 0]]
    R: [[0.25]]
  - name: right
    C: [[1, 0], [0, 1]]
    R: [[1, 0], [0, 4]]
"""
PRIOR = """\
arrangements:
  - {order: [left, right], probability: 0.335}
  - {order: [right, left], probability: 0.667}
"""
SENSOR = "sensors: [{name: a, measures: [x], std: 1}]\n"
FIX = "input: {topic: /fix, type: sensor_msgs/NavSatFix, fields: [east], scale: -2, offset: 1}"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "rig.yaml"
        path.write_bytes(text.encode(encoding))
        return load_model(path)

    return load


def changed(old, new, text=RIG):
    assert old in text
    return text.replace(old, new)


def with_input(line):
    return changed("R: [[0.25]]", f"R: [[0.25]]\n    {line}")


def many(sensors, states):
    names = [f"x{i}" for i in range(states)]
    rows = [{"name": f"s{i}", "measures": names[i % states], "std": 1} for i in range(sensors)]
    A = (0.9 * np.eye(states)).tolist()
    return yaml.safe_dump({"period": 1, "states": names, "A": A, "Q": 1, "sensors": rows})


def test_reads_a_rig(load):
    model = load(RIG + PRIOR + "resolution: 1e-3\nframe_id: /map\nversion: 1\n")
    assert (model.period, model.states, model.names) == (0.5, ("x", "v"), ("left", "right"))
    assert (model.reference.name, model.resolution, model.frame_id) == ("reference", 0.001, "map")
    assert_array_equal(model.A, [[1, 0.5], [0, 1]])
    assert_array_equal(model.sensors[1].R, [[1, 0], [0, 4]])
    assert dict(model.arrangements) == pytest.approx(
        {("left", "right"): 0.335 / 1.002, ("right", "left"): 0.667 / 1.002}
    )


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_models_load_by_name(name):
    assert load_model(name).model_id == load_model(shipped_models()[name]).model_id


def test_an_unknown_model_lists_the_shipped_ones(tmp_path):
    for source in ("aircarft", tmp_path, "x" * 5000):
        with pytest.raises(PermfusionError, match=r"no such model file.*ground_robot"):
            load_model(source)


SPELLINGS = {
    "byte-order mark": "\ufeff" + RIG,
    "CRLF": changed("\n", "\r\n"),
    "CR": changed("\n", "\r"),
    "tabs": changed("  ", "\t"),
    "letter case": RIG.upper(),
    "exponents": changed("0.25", "25e-2"),
    "fractions": changed("0.25", "1/4"),
    "quoted numbers": changed("0.25", "'0.25'"),
    "decimal commas": changed("[1, 0.5]", "[1; 0,5]", changed("period: 0.5", "period: 0,5")),
    "scalar Q": changed("[[0.25, 0], [0, 0.25]]", "0.25"),
    "diagonal R": changed("[[1, 0], [0, 4]]", "[1, 4]"),
    "std": changed("R: [[1, 0], [0, 4]]", "std: [1, 2]"),
    "measures": changed("C: [[1, 0]]", "measures: X"),
    "flat C": changed("C: [[1, 0]]", "C: [1, 0]"),
    "aliases": changed("[[0.25]]", "*q", changed("[[0.25, 0], [0, 0.25]]", "&q 0.25")),
    "merge": changed(
        "- name: right", "- <<: *s\n    name: b", changed("- name: l", "- &s\n    name: l")
    ),
    "document marks": f"---\n{RIG}---\n",
    "empty optional keys": RIG + "arrangements:\nodometry: null\n",
    "a prior": RIG + PRIOR,
    "an output": RIG + "odometry: {pose: {x: x}}\n",
    "an input": with_input("input: {topic: t, type: std_msgs/Float64, fields: data}"),
    "sensors swapped": RIG[: RIG.index("  - name: left")]
    + RIG[RIG.index("  - name: right") :]
    + RIG[RIG.index("  - name: left") : RIG.index("  - name: right")],
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_the_same_rig_has_the_same_id(load, text):
    assert load(text).model_id == load(RIG).model_id


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert load("# 20 °C\n" + RIG, encoding).model_id == load(RIG).model_id


def test_a_name_in_a_code_page_is_not_guessed(load):
    with pytest.raises(PermfusionError, match=r"line 9: sensors\[0\].name.*save it as UTF-8"):
        load(changed("left", "höhe"), "cp1252")


def test_every_number_of_the_rig_is_in_its_id(load):
    edits = [
        ("period: 0.5", "period: 0.25"),
        ("[1, 0.5]", "[1, 0.500001]"),
        ("[0, 0.25]", "[0, 0.3]"),
        ("[[1, 1]]", "[[1, 2]]"),
        ("[[2]]", "[[3]]"),
        ("[0, 4]", "[0, 5]"),
        (
            "reference:\n  C: [[1, 1]]\n  R: [[2]]\nsensors:",
            "sensors:\n  - {name: c, C: [1, 1], R: 2}",
        ),
    ]
    assert len({load(RIG).model_id, *(load(changed(*edit)).model_id for edit in edits)}) == 8


def test_stored_ids_stay_valid():
    assert load_model("aircraft").model_id == 2212961713


def test_constant_velocity_is_the_textbook_model(load):
    short = load(
        "period: 0.5\nmotion: {type: constant_velocity, dimensions: 1, noise: 2}\n" + SENSOR
    )
    typed = "period: 0.5\nstates: [x, vx]\nA: [[1, 0.5], [0, 1]]\nQ: [[1/6, 0.5], [0.5, 2]]\n"
    assert short.states == ("x", "vx")
    assert short.model_id == load(typed + SENSOR).model_id


def test_constant_acceleration_in_three_dimensions(load):
    model = load(
        "period: 0.1\nmotion: {type: Constant_Acceleration, dimensions: 3, noise: [1, 2, 3]}\n"
        "sensors: [{name: a, measures: [x, y, z], std: 1}]"
    )
    t = 0.1
    Q = [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    assert model.states == ("x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az")
    assert_allclose(model.A, np.kron([[1, t, t**2 / 2], [0, 1, t], [0, 0, 1]], np.eye(3)))
    assert_allclose(model.Q, np.kron(Q, np.diag([1, 4, 9])), rtol=1e-12)


def test_continuous_time_is_discretised_exactly(load):
    A, Q = np.array([[0, 1], [-40, -0.3]]), np.diag([0.1, 2])
    plant = f"continuous: {{A: {A.tolist()}, Q: [0.1, 2]}}\n"
    model = load("period: 0.7\nstates: [x, v]\n" + plant + SENSOR)
    assert_allclose(model.A, expm(A * 0.7), rtol=1e-10)
    assert_allclose(model.Q, quad_vec(lambda t: expm(A * t) @ Q @ expm(A * t).T, 0, 0.7)[0])


def test_a_stiff_plant_does_not_overflow(load):
    model = load("period: 1\nstates: [x]\ncontinuous: {A: -5000, Q: 1}\n" + SENSOR)
    assert math.isclose(model.Q[0, 0], 1 / 10000)


def test_a_sensor_may_be_blind_to_what_decays(load):
    model = load("period: 1\nstates: [x, b]\nA: [[1.1, 0], [0, 0.999]]\nQ: 1\n" + SENSOR)
    assert model.steady.P[0, 1, 1] == pytest.approx(1 / (1 - 0.999**2))


def test_input(load):
    model = load(with_input(FIX) + "datum: {latitude: 60, longitude: 22.5}")
    kind = "sensor_msgs/msg/NavSatFix"
    assert model.sensors[0].input == Input("/fix", kind, ("east",), (-2,), (1,), Datum(60, 22.5))


def test_names_stay_as_written_and_give_legal_topics(load):
    names = ["no", "007", "front left", "front-left", "<b>=1</b>", "雷达", "sensor"]
    sensors = "".join(f"  - {{name: {name}, C: 1, R: 1}}\n" for name in names)
    model = load(f"period: 1\nstates: x\nA: 1\nQ: 1\nsensors:\n{sensors}")
    assert list(model.names) == names
    assert (
        " ".join(model.topic_names) == "no sensor_007 front_left front_left_3 b_1_b sensor_5 sensor"
    )


def test_a_large_rig_loads_without_its_joint_covariance(load):
    model = load(many(256, 8))
    assert len(model.sensors) == 256
    assert "joint" not in vars(model.steady)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
MISTAKES = [
    (changed("period: 0.5\n", ""), "period: is missing; add the seconds"),
    (changed("period: 0.5", "period: 0"), "line 1: period: is 0; it must be at least"),
    (changed("period: 0.5", "period: true"), "period: found 'true'; write a number"),
    (changed("period: 0.5", "period: 1,500"), "1,500 is ambiguous; write 1.500 or 1500"),
    (changed("sensors:", "sensor:"), "line 8: sensor: unknown key; did you mean 'sensors'?"),
    (changed("R: [[2]]", "noise: 2"), "line 7: reference.noise: unknown key; use one of name, C"),
    (RIG + "period: 1\n", "line 15: the key 'period' is repeated from line 1"),
    (RIG + "PERIOD: 1\n", "line 15: PERIOD: is repeated from line 1"),
    (RIG + "version: 2\nnovelty: 1\n", "version: this release reads up to 1"),
    (changed("[[1, 0.5], [0, 1]]", "[[1, 0.5]]"), "line 3: A: has 1 row(s); write 2"),
    (changed("[1, 0.5]", "[1, 0,5]"), "A[0]: has 3 number(s); write 2, one for each state (in"),
    (changed("[1, 0.5]", "[1, .nan]"), "A[0][1]: '.nan' is not finite"),
    (changed("[1, 0.5]", "[1, 1e999]"), "A[0][1]: '1e999' is not finite"),
    (changed("[1, 0.5]", "[1, 1e200]"), "A[0][1]: is 1e+200; it must be at most"),
    (changed("[0.25, 0]", "[0.25, 0.1]"), "Q: is not symmetric: [0][1] is 0.1 but [1][0] is 0"),
    (changed("[[0.25, 0], [0, 0.25]]", "[[1, 2], [2, 1]]"), "Q: is not positive semidefinite"),
    (changed("[[0.25, 0], [0, 0.25]]", "[1, 0]"), "line 4: Q: the filter of 'left' never settles"),
    (changed("[[0.25]]", "0"), "line 11: sensors[0].R: is not positive definite"),
    (changed("[[1, 0], [0, 4]]", "[[1, 2], [2, 4]]"), "sensors[1].R: is not positive definite"),
    (changed("R: [[0.25]]", "std: -1"), "sensors[0].std: is -1; it must be"),
    (changed("C: [[1, 0]]", "C: [[1, 0, 0]]"), "sensors[0].C[0]: has 3 number(s); write 2"),
    (changed("C: [[1, 0]]", "measures: [xx]"), "'xx' is not a state; did you mean 'x'?"),
    (changed("C: [[1, 0]]", "measures: []"), "sensors[0].measures: gives 0 readings"),
    (
        changed("[[1, 0]]", "[[0, 1]]"),
        "'left' cannot track the state: it sees nothing of a motion in x ",
    ),
    (changed("[[1, 1]]", "[[0, 0]]"), "line 5: reference: 'reference' cannot track the state"),
    (with_input("std: 1"), "sensors[0].std: says the same as R"),
    (changed("right", "left"), "line 12: sensors[1]: the name 'left' is repeated"),
    (changed("right", "reference"), "the name 'reference' is repeated"),
    (changed("right", "a_b", changed("left", "a b")), "the name 'a_b' is too like 'a b'"),
    (changed("right", '"a\\nb"'), "sensors[1].name: 'a\\nb' has a character that does not print"),
    (changed("[x, v]", "[x, x]"), "states: the name 'x' is repeated"),
    (changed("[x, v]", "[x, Stamp]"), "states: Stamp is a column of the CSV files"),
    (
        RIG + changed("[left, right]", "[left, left]", PRIOR),
        "order: has left 2 times, right 0 times",
    ),
    (RIG + changed("[left, right]", "[left, rihgt]", PRIOR), "did you mean 'right'?"),
    (RIG + changed("[left, right]", "[right, left]", PRIOR), "[1].order: repeats an earlier order"),
    (RIG + changed("0.335", "0.2", PRIOR), "arrangements: the probabilities sum to 0.867"),
    (RIG + changed("0.335", "-0.1", PRIOR), "probability: is -0.1; it must be at least 0"),
    (RIG + "motion: {type: random_walk}\n", "motion: says the same as A"),
    (
        "period: 1\nmotion: {type: random_walk, dimensions: 4}",
        "dimensions: is 4; it must be at most 3",
    ),
    ("period: 1\nstates: x\ncontinuous: {A: 5000, Q: 1}", "continuous: overflows"),
    (with_input(FIX), "input.fields[0]: east is measured from a datum; add datum"),
    (with_input("input: {topic: a b, type: a/B, fields: c}"), "input.topic: 'a b' is not a topic"),
    (with_input("input: {topic: a, type: Imu, fields: c}"), "'Imu' is not a message type"),
    (with_input("input: {topic: a, type: a/B, fields: __class__}"), "is not a field"),
    (with_input("input: {topic: a, type: a/B, fields: [c, d]}"), "has 2 field(s); write 1"),
    (RIG + "odometry: {pose: {x: east}}", "odometry.pose.x: 'east' is not a state"),
    (RIG + "odometry: {frame_id: map}", "odometry: maps no state"),
    (many(513, 1), "has 513 sensors; with 1 state(s) the limit is 1 to 512"),
    (many(65, 32), "has 65 sensors; with 32 state(s) the limit is 1 to 64"),
    (many(1, 33), "gives 33 states; a rig has from 1 to 32"),
    ("", "is empty"),
    ("My rig\n" + RIG, "line 2: not valid YAML"),
    ("period: \0", "is not YAML text"),
    (RIG + "---\n" + RIG, "line 16: a second document"),
    ("period: !!python/object/apply:os.getpid []", "is not allowed"),
    ("period: &a [*a]", "*a must come after all of &a"),
    ("[" * 17 + "]" * 17, "nested deeper than the limit of 16"),
    (BOMB, "over the limit of 1,000,000 values"),
    ("#" * 16_000_001, "over the limit of 16,000,000 characters"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_names_the_file_the_key_and_the_mend(load, text, message):
    with pytest.raises(PermfusionError, match=r"rig\.yaml") as caught:
        load(text)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ekf_node:\n  ros__parameters:\n    odom0: odom\n", "docs/robot-localization.md"),
        ("/**:\n  navsat:\n    ros__parameters: {yaw_offset: 0.0}", "docs/robot-localization.md"),
        ("frequency: 30\ntwo_d_mode: true\n", "docs/robot-localization.md"),
        ("fusion_node:\n  ros__parameters: {model: rig.yaml}\n", "give it as params_file"),
    ],
)
def test_a_parameter_file_is_told_from_a_model(text, said, tmp_path):
    (tmp_path / "ekf.yaml").write_text(text)
    with pytest.raises(PermfusionError, match=said):
        load_model(tmp_path / "ekf.yaml")
