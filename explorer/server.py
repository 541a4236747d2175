"""The explorer's server: Streamlit's command, after the work that any first page would wait for."""

import gc
import inspect
from importlib import import_module

from streamlit.web import cli

from skrecur import datasets, plots


def serve() -> None:
    """Run Streamlit with this process's arguments."""
    for name in ("_analysis.analysis", "_analysis.guessing", "io"):
        import_module(f"skrecur.{name}")
    # A first chart loads Altair's schema and its readers of tables.
    plots.event_timelines(datasets.load_cgd(return_X_y=True)[1]).to_dict()
    # Streamlit asks for the stack at its first element, and Python then indexes every module.
    inspect.stack()
    # Frozen, these objects are spared the collection that Streamlit makes after every run.
    gc.freeze()
    cli.main(prog_name="streamlit")


if __name__ == "__main__":
    serve()
