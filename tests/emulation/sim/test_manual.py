"""The commands and programs of the simulator's page, run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from emulation.cli import main
from emulation.env import FEATURES
from routerd.cli import main as routerd

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "labs" / "simulator.md").read_text()


def blocks(language):
    found = re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.mark.parametrize("line", "".join(blocks("sh")).splitlines())
def test_a_command(line, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    program, *arguments = shlex.split(line, comments=True)
    assert (program, main(arguments)) == ("routerlab", 0)
    assert re.search(r'\d ms\n|"delay": 0\.\d|0 failed', capsys.readouterr().out)


@pytest.mark.parametrize("program", blocks("python"), ids=["simulation", "environment"])
def test_a_program(program, capsys):
    exec(program, {})
    assert re.search(r"'r\d'", capsys.readouterr().out)


def test_the_config(tmp_path):
    shutil.copy(ROOT / "examples" / "policy" / "policy.onnx", tmp_path)
    (tmp_path / "routerd.toml").write_text(blocks("toml")[0])
    assert routerd(["check", str(tmp_path / "routerd.toml")]) == 0


def test_every_feature_is_described():
    assert [name for name in FEATURES if f"`{name.removesuffix('_excess')}`" not in PAGE] == []
    assert f"[rows, {len(FEATURES)}]" in PAGE
