"""Where the files that come with the code are."""

from pathlib import Path


def data_folder() -> Path:
    """The folder of `config` and `msg`: inside an installed package, else the checkout."""
    package = Path(__file__).parent
    return package / "share" if (package / "share").is_dir() else package.parent
