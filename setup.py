"""The pure-Python wheel. A workspace is built by CMakeLists.txt instead."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import setup
from setuptools.command.build_py import build_py

ROOT = Path(__file__).parent
MANIFEST = ElementTree.parse(ROOT / "package.xml")

# Elsewhere the extras install nothing, and the first live command says what to do.
HAS_ROS_WHEELS = 'sys_platform=="linux" and platform_machine=="x86_64" and python_version<"3.14"'


class BuildWithData(build_py):
    """Also packs the models, and all that it takes to build the messages on first use."""

    def run(self) -> None:
        super().run()
        if self.editable_mode:
            return
        for pattern in ("CMakeLists.txt", "package.xml", "cmake/mend_*", "config/*", "msg/*"):
            for source in ROOT.glob(pattern):
                target = Path(self.build_lib, "permfusion_ros/share", source.relative_to(ROOT))
                self.mkpath(str(target.parent))
                self.copy_file(str(source), str(target))


def requirements(name: str) -> list[str]:
    lines = (ROOT / "requirements" / f"{name}.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def ros_extra(distribution: str) -> list[str]:
    wheels = requirements(distribution) + requirements("bindings")
    return [f"{wheel}; {HAS_ROS_WHEELS}" for wheel in wheels]


setup(
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    extras_require={
        "ros": ros_extra("jazzy"),
        "ros-kilted": ros_extra("kilted"),
        "test": requirements("test"),
        "lint": requirements("lint"),
    },
    cmdclass={"build_py": BuildWithData},
)
