import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "skrecur"
# A part may import those before it. docs/architecture.md explains them.
ORDER = """
    _typing _messages _grouped _frames _extras
    events io datasets model_selection _inference
    models nonparametric metrics diagnostics
    design simulate
    plots
    __init__ _recipe _comparison _flags cli __main__
""".split()


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, part, *_ in (f"{name}.".split(".") for name in names):
            assert top not in ("explorer", "streamlit", "benchmarks", "validation"), path
            if top == "skrecur":
                yield part if part in ORDER else "__init__"


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        later = {part for part in imported_parts(path) if ORDER.index(part) > ORDER.index(own)}
        assert not later, f"{path} imports {later}"


def test_importing_loads_no_extra():
    code = "import sys, skrecur.cli, skrecur.plots, skrecur.metrics; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"streamlit", "lifelines", "numpyro", "jax", "openpyxl", "dask"} & set(loaded)
