"""Run the example notebooks; any error or warning fails."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path("examples").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "Warning" in output.get("text", ""):
                raise SystemExit(f"{path} warned: {output.text}")
    print(f"{path} ran")
