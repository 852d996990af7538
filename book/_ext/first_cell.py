"""The cell that lets a published copy of a chapter run when it is opened alone, as in Colab."""

import json

import nbformat

_ID = "fetch-the-project"
# The function keeps its imports and its names out of the chapter.
_SOURCE = """\
# This chapter needs the project's module, scripts and stored results. This cell
# fetches them, installs the module with pip, and moves to the chapter's folder.
PROJECT = {address}  # The project's git address, or its folder.
REVISION = {revision}


def fetch_project(project, place):
    import os
    import subprocess
    import sys

    def run(*command):
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{{' '.join(command)}} failed:\\n{{done.stderr}}")

    root = os.path.abspath("../" * len(place.split("/")))
    if not os.path.exists(os.path.join(root, "book", "_ext", "first_cell.py")):
        if not project:
            raise RuntimeError(
                "This chapter needs the fmflcm project. Set PROJECT, above, to "
                "its git address or its folder, and run this cell again."
            )
        clone = f"fmflcm-{{REVISION[:7]}}"
        root = os.path.abspath(project if os.path.isdir(project) else clone)
        if not os.path.isdir(root):
            run("git", "clone", project, root)
            run("git", "-C", root, "checkout", REVISION)
        run(sys.executable, "-m", "pip", "install", f"{{root}}[chapters]")
        os.chdir(os.path.join(root, place))
    sys.path.append(root)  # The wheel lacks the scripts in book/analyses.


fetch_project(PROJECT, {place})\
"""


def put_first_cell(
    notebook: nbformat.NotebookNode,
    place: str,
    address: str = "",
    revision: str = "HEAD",
) -> None:
    """Put the cell before all other code of a chapter in the folder `place`, such as book/method."""
    source = _SOURCE.format(
        address=json.dumps(address),
        revision=json.dumps(revision),
        place=json.dumps(place),
    )
    cell = nbformat.v4.new_code_cell(source, id=_ID)
    others = [old for old in notebook.cells if old.get("id") != _ID]
    kinds = [old.cell_type for old in others]
    first = kinds.index("code") if "code" in kinds else len(kinds)
    notebook.cells = [*others[:first], cell, *others[first:]]
