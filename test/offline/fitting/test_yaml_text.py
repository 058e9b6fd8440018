"""Numbers change in a YAML file's text, and nothing else does."""

import pytest
import yaml

from permfusion_ros.offline.fitting.yaml_text import YamlText


def changed(text, *changes):
    edited = YamlText(text)
    for change in changes:
        edited.change(*change)
    return bytes(edited).decode()


@pytest.mark.parametrize(
    ("before", "change", "after"),
    [
        ("a: 1  # é\nb: 2\n", (["A"], 1, 0.5), "a: 0.5  # é\nb: 2\n"),
        ("é: [1/3,  2]\n", (["é"], [1, 2], [1, 3]), "é: [1/3,  3]\n"),
        ("a:\n- 1 # x\n- 2 # y\n", (["a"], [1, 2], [3, 4]), "a:\n- 3 # x\n- 4 # y\n"),
        ("a: 1 # both\n", (["a"], [1, 1], [1, 2e-7]), "a: [1, 0.0000002] # both\n"),
        ("a: [0,5; 1]\n", (["a"], [0.5, 1], [0.5, 2]), "a: [0.5, 2]\n"),
        ("a: [[1, 0], [0, 1]]", (["a", 1], [0, 1], [0, 4]), "a: [[1, 0], [0, 4]]"),
        ("a:\nb: 1\n", (["a"], 1, 2), "a: 2\nb: 1\n"),
        ("a: {b: [1]} # c\n", (["a", "d"], 0, 2), "a: {b: [1], d: 2} # c\n"),
        ("- b: 1 # c\n# d\n- e\n", ([0, "f"], 0, 2), "- b: 1 # c\n  f: 2\n# d\n- e\n"),
        ("a:\n  b:\n  - 1", (["a", "c"], 0, 2), "a:\n  b:\n  - 1\n  c: 2"),
        ("\ufeffa:\r\n\tb: 1\r\n", (["a", "c"], 0, 2), "\ufeffa:\r\n\tb: 1\r\n\tc: 2\r\n"),
    ],
)
def test_only_the_number_changes(before, change, after):
    assert changed(before, change) == after


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("key", ["std", "delay"])
def test_a_shared_value_changes_for_one_user_alone(which, key):
    text = "- &imu {std: &s [1, 2], topic: 'a b'}  # first\n- *imu\n- <<: *imu\n  other: *s\n"
    expected = [dict(each) for each in yaml.safe_load(text)]
    expected[which][key] = [1, 3]
    edited = changed(text, ([which, key], [1, 2], [1, 3]))
    assert yaml.safe_load(edited) == expected
    assert "# first" in edited


def test_a_comment_keeps_its_code_page(tmp_path):
    (tmp_path / "a.yaml").write_bytes(b"# 20 \xb0C\na: 1\n")
    text = YamlText.read(tmp_path / "a.yaml")
    text.change(["a"], 1, 2)
    assert bytes(text) == b"# 20 \xb0C\na: 2\n"


def test_utf_16_is_read(tmp_path):
    (tmp_path / "a.yaml").write_text("# °\na: 1\n", encoding="utf-16")
    assert bytes(YamlText.read(tmp_path / "a.yaml")).decode() == "# °\na: 1\n"
