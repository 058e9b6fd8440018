"""Reading and writing bags, with no ROS installed."""

from importlib.util import find_spec

from permfusion_ros.core.errors import PermfusionError

_missing = [name for name in ("rosbags", "mcap", "zstandard", "lz4") if find_spec(name) is None]
if _missing:
    raise PermfusionError(
        f"bags need Python packages that are not installed: pip install {' '.join(_missing)}"
    )
