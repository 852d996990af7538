"""The conventions that let a reader rerun and change a chapter."""

import ast
from pathlib import Path

import nbformat
import pytest
from IPython.core.inputtransformer2 import TransformerManager
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

BOOK = Path(__file__).parents[1] / "book"
CHAPTERS = sorted(p for p in BOOK.rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts)
CLOSING = "## Checks and quoted numbers"


def faults_of_cell(cell, in_closing):
    nodes = list(ast.walk(ast.parse(TransformerManager().transform_cell(cell.source))))
    asserts = [node for node in nodes if isinstance(node, ast.Assert)]
    called = [ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)]
    tags = cell.metadata.get("tags", ())
    glues = any("scrapbook" in output.get("metadata", ()) for output in cell.outputs)
    faults = {
        "an installer": "fetch_project" in called or "pip install" in cell.source,
        "sys.path": "sys.path" in cell.source,
        "code that the page removes": "remove-cell" in tags or "remove-input" in tags,
        "a check with no message": any(node.msg is None for node in asserts)
        or any(".assert_" in name for name in called),
        "a check before the closing heading": asserts and not in_closing,
        "a glued number before the closing heading": glues and not in_closing,
        "a closing cell that is not folded": in_closing and "hide-cell" not in tags,
    }
    return [fault for fault, found in faults.items() if found]


def faults_of(notebook):
    faults, heading = [], None
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            headings = [line for line in cell.source.splitlines() if line.startswith("## ")]
            heading = headings[-1] if headings else heading
        else:
            faults += faults_of_cell(cell, heading == CLOSING)
    if heading != CLOSING:
        faults.append("no closing heading")
    tagged = any("counties" in cell.metadata.get("tags", ()) for cell in notebook.cells)
    if tagged != (notebook.metadata.get("fmflcm", {}).get("needs") == "counties"):
        faults.append("county tags that disagree with the metadata")
    return faults


@pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)
def test_a_chapter_keeps_the_conventions(path):
    assert faults_of(nbformat.read(path, as_version=4)) == []


def code(source, *tags, **fields):
    return new_code_cell(source, metadata={"tags": list(tags)}, **fields)


HEADING = new_markdown_cell(CLOSING)
GLUED = nbformat.v4.new_output("display_data", {}, metadata={"scrapbook": {"name": "share"}})


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ([HEADING, new_markdown_cell("## Exercises")], "no closing heading"),
        ([code("%pip install fmflcm"), HEADING], "an installer"),
        ([code("sys.path.append('..')"), HEADING], "sys.path"),
        ([code("x = 1", "remove-cell"), HEADING], "code that the page removes"),
        ([code("assert x, 'It holds.'"), HEADING], "a check before the closing heading"),
        ([code("note(x)", outputs=[GLUED]), HEADING], "a glued number before the closing heading"),
        ([HEADING, code("assert x", "hide-cell")], "a check with no message"),
        ([HEADING, code("assert x, 'It holds.'")], "a closing cell that is not folded"),
        ([code("x = 1", "counties"), HEADING], "county tags that disagree with the metadata"),
    ],
)
def test_each_fault_is_found(cells, fault):
    assert faults_of(new_notebook(cells=cells)) == [fault]
