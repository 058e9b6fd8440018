"""Reading and writing bags, with no ROS installed."""

import sys
from importlib.util import find_spec

from permfusion_ros.core.errors import PermfusionError

_REQUIREMENTS = "'rosbags>=0.11,<0.12' mcap zstandard lz4"
_FOLDER = "~/.local/share/permfusion"


def _how_to_install() -> str:
    """A system's Python refuses pip, so there they go beside it, and use its NumPy."""
    if sys.prefix != sys.base_prefix:
        return f"{sys.executable} -m pip install {_REQUIREMENTS}"
    python = "python{}.{}".format(*sys.version_info)
    return (
        f"{sys.executable} -m venv --system-site-packages {_FOLDER} && "
        f"{_FOLDER}/bin/pip install {_REQUIREMENTS} && "
        f"export PYTHONPATH={_FOLDER}/lib/{python}/site-packages:$PYTHONPATH"
    )


_missing = [name for name in ("rosbags", "mcap", "zstandard", "lz4") if find_spec(name) is None]
if _missing:
    raise PermfusionError(
        f"bags need Python packages that are not installed ({', '.join(_missing)}). "
        f"Run: {_how_to_install()}"
    )
