"""Run the example notebooks; any error or warning fails. --store saves the outputs."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def smaller(png):
    """Return a figure with a palette of colours, at a third of the size."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


for path in sorted(Path("examples").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(dict(notebook.metadata))
    NotebookClient(
        notebook, timeout=600, record_timing=False, coalesce_streams=True
    ).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "Warning" in output.get("text", ""):
                raise SystemExit(f"{path} warned: {output.text}")
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = smaller(output.data["image/png"])
    if "--store" in sys.argv:
        # The kernel's versions would change the file on every machine.
        notebook.metadata = metadata
        nbformat.write(notebook, path)
    print(f"{path} ran")
