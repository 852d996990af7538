"""A Sphinx extension that puts a note on chapters which could not run in full for want of data."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

NOTE = (
    "This chapter's numbers need every county file, and some or all of them were not available "
    "when this copy of the book was built. So the cells that need them show the outputs of an "
    "earlier run. The command 'fmflcm data --check' lists the files. To run the whole chapter, "
    "build the book online, or set FMFLCM_DATA to a folder that holds them."
)


def lacks_data(notebook: Mapping[str, Any]) -> bool:
    """Whether a chapter needs the county data and cannot have it."""
    if notebook["metadata"].get("fmflcm", {}).get("needs") != "counties":
        return False
    from fmflcm import counties

    return not counties.available(complete=True)


def add_note(app: Sphinx, doctree: nodes.document) -> None:
    """Insert the note under the chapter's title."""
    path = Path(app.env.doc2path(app.env.docname))
    if path.suffix == ".ipynb" and lacks_data(json.loads(path.read_bytes())):
        title, text = (
            nodes.title(text="Stored outputs"),
            nodes.paragraph(text=NOTE),
        )
        section = doctree.next_node(nodes.section) or doctree
        section.insert(1, nodes.admonition("", title, text, classes=["note"]))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("doctree-read", add_note)
    return {"parallel_read_safe": True}
