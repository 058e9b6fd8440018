import pytest
from ros_harness import Bench


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench
