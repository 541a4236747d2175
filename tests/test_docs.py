"""Run every Python block of the docs, and compare what it prints with the block after it."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from skrecur.cli import main
from tests.helpers import CASES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_examples(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, output in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out.split() == output.split(), code


@pytest.mark.parametrize(("name", "extra"), [("diaries", "numpyro"), ("registry", "distributed")])
@pytest.mark.slow
def test_examples_that_need_an_extra(name, extra, tmp_path):
    """These are fenced as `py`. They run as one script with the page's other examples."""
    pytest.importorskip(extra)
    blocks = re.findall(
        r"```(py|python)\n(.*?)```", (ROOT / "docs" / f"{name}.md").read_text("utf-8"), re.S
    )
    assert "py" in dict(blocks)
    (tmp_path / "example.py").write_text("\n".join(code for _, code in blocks), "utf-8")
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/first-report.md"])
def test_the_way_from_a_spreadsheet_to_a_report(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("openpyxl")
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "trial" / "two_sheets.xlsx", "trial.xlsx")
    text, tutorial = ((ROOT / own).read_text("utf-8") for own in (page, "docs/first-report.md"))
    finding = " ".join(re.findall(r"^> (.*)", tutorial, re.M))
    command = re.search(r"```sh\nskrecur (report .*?)```", text, re.S)[1]
    assert main(shlex.split(command.replace("\\\n", ""))) == 0
    assert finding in capsys.readouterr().out
    for code in re.findall(r"```py\n(.*?)```", text, re.S):
        exec(code, {})
        assert finding in capsys.readouterr().out
