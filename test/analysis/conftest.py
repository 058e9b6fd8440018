import pytest


@pytest.fixture(autouse=True)
def _short_trials(monkeypatch):
    """`analyze` tries `track` for seconds, to give digits that no test here looks at."""
    monkeypatch.setattr("permfusion_ros.analysis.theory.track_trial.MOST_STEPS", 600)
