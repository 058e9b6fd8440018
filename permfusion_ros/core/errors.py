"""The one exception that stands for a user's mistake."""


class PermfusionError(ValueError):
    """Bad input. The message names the cause and is fit to show as it is."""


class ModelError(PermfusionError):
    """A rig that cannot be used; `key` is the place in the model file."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}")
        self.key = key
        self.problem = problem
