"""The one exception that stands for a user's mistake."""


class PermfusionError(ValueError):
    """Bad input. The message names the cause and is fit to show as it is."""
