"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from permfusion_ros.api import load_model
from permfusion_ros.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


def succeeds(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, f"{arguments}\n{done.stderr}"


@pages_with("python")
def test_python_examples(page, tmp_path):
    succeeds(["-W", "error::RuntimeWarning", "-c", "\n".join(blocks(page, "python"))], tmp_path)


@pages_with("sh")
def test_commands(page, tmp_path, monkeypatch):
    """A block marked `sh` needs neither ROS nor a recording; those that do are marked `bash`."""
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "permfusion"
        assert main(arguments) == 0, line


def test_model_files(tmp_path):
    models = [text for page in PAGES for text in blocks(page, "yaml") if "\nsensors:" in text]
    assert models
    shutil.copy(ROOT / "config/poles.csv", tmp_path)
    for text in models:
        (tmp_path / "rig.yaml").write_text(text)
        assert load_model(tmp_path / "rig.yaml").sensors


@pytest.mark.parametrize("page", PAGES, ids=[page.name for page in PAGES])
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
