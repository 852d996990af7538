"""Puts numbers and figures in place of the markup for them, which only Sphinx can read."""

import base64
import mimetypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import nbformat

_GLUED = "application/papermill.record/"
_NUMBER = re.compile(r"\{glue:text\}`([^`]+)`")
_FIGURE = re.compile(
    r"^(?P<fence>```+|:::+)\{(?P<kind>glue:figure|figure|image)\} *(?P<target>\S+)\n"
    r"(?P<options>(?::[\w-]+:.*\n)*)(?P<caption>(?s:.*?))^(?P=fence)$",
    re.MULTILINE,
)


@cache
def _glued(chapter: Path) -> dict[str, Any]:
    """What a chapter glues: for each name, its data by media type."""
    return {
        output.metadata.scrapbook.name: {
            kind.removeprefix(_GLUED): data
            for kind, data in output.data.items()
        }
        for cell in nbformat.read(chapter, as_version=4).cells
        for output in cell.get("outputs", ())
        if "scrapbook" in output.get("metadata", ())
    }


def _number(target: str, page: Path) -> str:
    """The text of `name`, `name:format` or `other.ipynb::name:format`."""
    chapter, _, rest = target.rpartition("::")
    name, _, form = rest.partition(":")
    source = page.parent / chapter if chapter else page
    text = _glued(source)[name]["text/plain"]
    if text[0] in "'\"":
        text = text[1:-1]
    return text if form in ("", "s") else format(float(text), form)


def _figure(found: re.Match[str], page: Path) -> str:
    """An image that holds its own data, since Colab shows no attachments."""
    if found["kind"] == "glue:figure":
        chapter = re.search(r"^:doc: *(\S+)", found["options"], re.MULTILINE)
        source = page.parent / chapter[1] if chapter else page
        kind = "image/png"
        data = _glued(source)[found["target"]][kind].strip()
    else:
        path = page.parent / found["target"]
        kind = mimetypes.guess_type(path)[0]
        data = base64.b64encode(path.read_bytes()).decode()
    return f"![](data:{kind};base64,{data})\n\n{found['caption'].strip()}"


def plain_markdown(text: str, page: Path) -> str:
    """Some prose of the source file `page`, with its numbers and figures in it."""
    text = _NUMBER.sub(lambda found: _number(found[1], page), text)
    return _FIGURE.sub(lambda found: _figure(found, page), text)
