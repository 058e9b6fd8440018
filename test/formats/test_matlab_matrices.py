"""Semicolons separate a matrix's rows in MATLAB, and numbers where commas are decimal marks."""

import pytest

from permfusion_ros.core.errors import PermfusionError
from permfusion_ros.formats.entries import Entry

READERS = {
    "C": lambda entry: entry.matrix(2, "state"),
    "A": lambda entry: entry.square(2, "state"),
    "Q": lambda entry: entry.covariance(2, "state", definite=False),
}


def read(folder, key, text):
    (folder / "matrix.yaml").write_text(text)
    return READERS[key](Entry.read(folder / "matrix.yaml")).tolist()


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("C", "[1,0;0,1]", "is ambiguous; write the matrix as [[1, 0], [0, 1]] or, if those are"),
        ("C", "[[1, 0; 0, 1]]", "is ambiguous; write the matrix as [[1, 0], [0, 1]]"),
        ("Q", "[2,1;1,3]", "[[2, 1], [1, 3]] or, if those are decimal commas, [2.1, 1.3]"),
        ("C", "[1,0;0,1;1,1]", "as in MATLAB; write the matrix as [[1, 0], [0, 1], [1, 1]]"),
        ("A", "[1,1;0,1]", "as in MATLAB; write the matrix as [[1, 1], [0, 1]]"),
        ("Q", "[1 0; 0 1;]", "as in MATLAB; write the matrix as [[1, 0], [0, 1]]"),
        ("Q", "[1, 0.5; 0.5, 1]", "as in MATLAB; write the matrix as [[1, 0.5], [0.5, 1]]"),
    ],
)
def test_a_matlab_matrix_is_refused_with_its_right_form(tmp_path, key, text, message):
    with pytest.raises(PermfusionError) as caught:
        read(tmp_path, key, text)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("key", "text", "meant"),
    [
        ("Q", "[0,5; 1,5]", [[0.5, 0], [0, 1.5]]),
        ("Q", "[1,2; 2,1]", [[1.2, 0], [0, 2.1]]),
        ("C", "[1; 0,5]", [[1, 0.5]]),
        ("A", "[[1,0; 0,5], [0,0; 1,0]]", [[1, 0.5], [0, 1]]),
    ],
)
def test_decimal_commas_with_one_valid_meaning_are_read(tmp_path, key, text, meant):
    assert read(tmp_path, key, text) == meant
