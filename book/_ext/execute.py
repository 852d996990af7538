"""Execute chapters in place, each in a fresh kernel: those named, or else all."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from stored_outputs import lacks_data
from traitlets.config import Config

from fmflcm import counties
from fmflcm.io.atomic import staged

BOOK = Path(__file__).parents[1]


def execute(path: Path) -> str:
    """Refresh one chapter's outputs, and say what happened. A failure leaves the file alone."""
    notebook = nbformat.read(path, as_version=4)
    partly = lacks_data(notebook)
    if partly and os.environ.get("FMFLCM_DATA") and not counties.available():
        sys.exit(
            f"{path} needs the county data, but FMFLCM_DATA lacks essential files. "
            "Run `fmflcm data --check` to list them."
        )
    start = time.perf_counter()
    # Sockets in a private folder, since the kernel warns of the unencrypted TCP default.
    with tempfile.TemporaryDirectory() as sockets:
        private = {"transport": "ipc", "ip": f"{sockets}/kernel"}
        NotebookClient(
            notebook,
            # Windows has no such sockets.
            config=Config(KernelManager={} if os.name == "nt" else private),
            kernel_name="python3",
            skip_cells_with_tag="counties" if partly else "skip-execution",
            timeout=1800,
            record_timing=False,
            coalesce_streams=True,
            store_widget_state=False,
            resources={"metadata": {"path": path.parent}},
        ).execute()
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    with staged(path.parent) as scratch:
        nbformat.write(notebook, scratch / path.name)
    done = f"executed in {time.perf_counter() - start:.0f} s"
    if partly:
        done += ", but for the cells that need every county file (see `fmflcm data --check`)"
    return done


if __name__ == "__main__":
    # Any backend but the kernel's own would leave the chapters without figures.
    os.environ.pop("MPLBACKEND", None)
    chapters = [
        p
        for p in sorted(BOOK.rglob("*.ipynb"))
        if ".ipynb_checkpoints" not in p.parts
    ]
    for chapter in [Path(name) for name in sys.argv[1:]] or chapters:
        name = os.path.relpath(chapter)
        try:
            print(f"{name}: {execute(chapter)}", flush=True)
        except CellExecutionError as error:
            sys.exit(f"{name} failed.\n{error}")
