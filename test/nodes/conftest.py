import pytest
from ros_harness import Bench


@pytest.fixture
def bench():
    with Bench(forks=True) as bench:
        yield bench
