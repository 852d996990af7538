"""A Sphinx extension for the repository and Colab buttons, and the chapters that they open.

The project commits no address. GitHub Actions gives one in the environment, and a book that is built
elsewhere has neither button.
"""

import json
import os
import posixpath
from pathlib import Path

import nbformat
from first_cell import put_first_cell
from plain_markdown import plain_markdown
from sphinx.application import Sphinx
from sphinx.config import Config

# Colab opens only notebooks that are in a repository, so the workflow pushes the copies here.
BRANCH = "notebooks"


def address() -> str:
    """The repository's address, or nothing outside a workflow."""
    server = os.environ.get("GITHUB_SERVER_URL", "https://github.com")
    repository = os.environ.get("GITHUB_REPOSITORY")
    return f"{server}/{repository}" if repository else ""


def add_buttons(app: Sphinx, config: Config) -> None:
    """Point the theme's buttons at the repository."""
    if address():
        config.html_theme_options.update(
            repository_url=address(),
            repository_branch=BRANCH,
            use_repository_button=True,
            launch_buttons={"colab_url": "https://colab.research.google.com"},
        )


def copy_of_chapter(source: Path, place: str) -> str:
    """The text of a notebook that can be read and run alone."""
    notebook = nbformat.read(source, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = plain_markdown(cell.source, source)
    revision = os.environ.get("GITHUB_SHA", "HEAD")
    put_first_cell(notebook, place, address(), revision)
    return nbformat.writes(notebook)


def publish_copies(app: Sphinx, error: Exception | None) -> None:
    """Rewrite the files that the download and Colab buttons give."""
    if error:
        return
    copies = Path(app.outdir, "_sources")
    for name in app.env.found_docs:
        source = Path(app.env.doc2path(name))
        copy = copies / f"{name}{source.suffix}"
        if source.suffix == ".ipynb":
            text = copy_of_chapter(source, posixpath.dirname(name))
            # A page that is opened from disk can load a script, but no other file. See book.js.
            script = (
                f"saveNotebook({json.dumps(copy.name)}, {json.dumps(text)});"
            )
            Path(f"{copy}.js").write_text(script, encoding="utf-8")
        else:
            text = plain_markdown(source.read_text(encoding="utf-8"), source)
        copy.write_text(text, encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension."""
    app.connect("config-inited", add_buttons)
    app.connect("build-finished", publish_copies)
    return {"parallel_read_safe": True}
