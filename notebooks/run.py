"""Rerun notebooks in place: `python notebooks/run.py [NOTEBOOK ...]`. By default, all of them."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

HERE = Path(__file__).parent
# Warnings without the path of the file that gave them, and without one that is for ArviZ's authors.
SETUP = (
    "import warnings; warnings.formatwarning = lambda text, kind, *_: f'{kind.__name__}: "
    "{text}\\n'; warnings.filterwarnings('ignore', 'DataTree.ds is deprecated')"
)


def is_clutter(output):
    """Whether it is a finished progress bar, or a debugging line that SciPy's solver prints."""
    page, text = output.get("data", {}).get("text/html", ""), output.get("text", "")
    return "nutpie" in page or "\r" in text or text.startswith("HighsMipSolverData::")


def execute(path, folder):
    """The notebook, run in a folder that takes whatever it writes."""
    notebook = nbformat.read(path, as_version=4)
    options = {
        "timeout": 900,
        "record_timing": False,
        "resources": {"metadata": {"path": str(folder)}},
    }
    nbclient.NotebookClient(
        notebook, extra_arguments=[f"--IPKernelApp.exec_lines={SETUP}"], **options
    ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_clutter(output)]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(HERE.glob("*.ipynb"))):
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(execute(path, folder), path)
        print(path.name)
