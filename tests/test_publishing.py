"""A chapter that is opened alone, and the copies of the chapters that the book publishes."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

BOOK = Path(__file__).parents[1] / "book"


@pytest.fixture
def tools(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(BOOK / "_ext")
    monkeypatch.chdir(tmp_path)
    import publishing

    return publishing


@pytest.fixture
def pip_calls(monkeypatch):
    """What pip was asked to install. Git really runs."""
    calls, run = [], subprocess.run

    def all_but_pip(command, **options):
        if command[0] != sys.executable:
            return run(command, **options)
        calls.append(command[-1])
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(subprocess, "run", all_but_pip)
    return calls


def run_first_cell(tools, *where, place="book/method"):
    notebook = new_notebook()
    tools.put_first_cell(notebook, place, *where)
    exec(notebook.cells[0].source, {})


@pytest.mark.parametrize("place", ["book/method", "book"])
def test_inside_the_project_the_cell_installs_nothing(tools, pip_calls, monkeypatch, place):
    monkeypatch.chdir(BOOK.parent / place)
    run_first_cell(tools, "unused", place=place)
    assert not pip_calls and Path.cwd().samefile(BOOK.parent / place)


def test_alone_a_chapter_at_the_top_moves_into_the_book(tools, pip_calls, tmp_path):
    (tmp_path / "project/book").mkdir(parents=True)
    run_first_cell(tools, str(tmp_path / "project"), place="book")
    assert Path.cwd().samefile(tmp_path / "project/book")


def test_alone_it_says_what_it_needs(tools, tmp_path):
    with pytest.raises(RuntimeError, match="Set PROJECT"):
        run_first_cell(tools)
    with pytest.raises(RuntimeError, match=r"git clone .* failed"):
        run_first_cell(tools, (tmp_path / "absent").as_uri())


def test_alone_it_fetches_the_published_revision_and_finds_its_results(tools, pip_calls, tmp_path):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", "-C", "origin", *identity, *words], text=True)

    Path("origin/book/method").mkdir(parents=True)
    git("init")
    for version in ("published", "later"):
        for name in ("origin/book/method/chapter", "origin/results.csv"):
            Path(name).write_text(version)
        git("add", ".")
        git("commit", "--message", version)
    run_first_cell(tools, (tmp_path / "origin").as_uri(), git("rev-parse", "HEAD~").strip())
    assert Path("../../results.csv").read_text() == "published"
    assert pip_calls == [f"{Path.cwd().parents[1]}[chapters]"]
    assert Path.cwd().parents[1].samefile(sys.path[-1])


def glued(name, kind, data):
    data = {f"application/papermill.record/{kind}": data}
    return new_output("display_data", data, metadata={"scrapbook": {"name": name}})


def write_chapter(path, *cells):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=list(cells)), path)


def publish(tools, *pages):
    sources = {page.split(".")[0]: Path(page).absolute() for page in pages}
    Path("out/_sources/book/method").mkdir(parents=True)
    env = SimpleNamespace(found_docs=set(sources), doc2path=sources.get)
    tools.publish_copies(SimpleNamespace(outdir="out", env=env), None)
    return [Path("out/_sources", page).read_text(encoding="utf-8") for page in pages]


def test_a_copy_shows_its_own_numbers_and_those_of_other_chapters(tools):
    outputs = [glued("share", "text/plain", "'95%'"), glued("gap", "text/plain", "0.0571")]
    prose = new_markdown_cell("It holds {glue:text}`share`, by {glue:text}`gap:.2f`.")
    write_chapter("book/method/one.ipynb", prose, new_code_cell(outputs=outputs))
    quote = "They hold {glue:text}`method/one.ipynb::share:s`."
    write_chapter("book/summary.ipynb", new_markdown_cell(quote))
    Path("book/index.md").write_text(quote)

    *chapters, page = publish(tools, "book/method/one.ipynb", "book/summary.ipynb", "book/index.md")
    one, summary = (nbformat.reads(text, 4).cells[0].source for text in chapters)
    assert one == "It holds 95%, by 0.06."
    assert summary == page == "They hold 95%."


def test_a_copy_holds_its_figures(tools):
    prose = new_markdown_cell(
        "```{glue:figure} map\n:name: a\n\nGlued.\n```\n\nBetween.\n\n"
        "```{figure} stored.png\n:alt: A map.\n\nStored.\n```"
    )
    outputs = [glued("map", "image/png", "QUJD\n")]
    write_chapter("book/maps.ipynb", prose, new_code_cell(outputs=outputs))
    Path("book/stored.png").write_bytes(b"DEF")
    (copy,) = publish(tools, "book/maps.ipynb")
    assert nbformat.reads(copy, 4).cells[0].source.split("\n\n") == [
        "![](data:image/png;base64,QUJD)",
        "Glued.",
        "Between.",
        "![](data:image/png;base64,REVG)",
        "Stored.",
    ]


def test_only_the_copy_has_the_installer_and_it_knows_its_address(tools, monkeypatch):
    config = SimpleNamespace(html_theme_options={})
    monkeypatch.delenv("GITHUB_REPOSITORY", raising=False)
    tools.add_buttons(None, config)
    assert not config.html_theme_options

    monkeypatch.setenv("GITHUB_SERVER_URL", "https://example.org")
    monkeypatch.setenv("GITHUB_REPOSITORY", "owner/name")
    tools.add_buttons(None, config)
    assert config.html_theme_options["repository_url"] == "https://example.org/owner/name"

    chapter = "book/method/one.ipynb"
    write_chapter(chapter, new_markdown_cell("# Title"), new_code_cell("1"))
    (copy,) = publish(tools, chapter)
    _, first, _ = nbformat.reads(copy, 4).cells
    assert 'PROJECT = "https://example.org/owner/name"' in first.source
    assert first.source.endswith('fetch_project(PROJECT, "book/method")')
    assert len(nbformat.read(chapter, 4).cells) == 2
    script = Path(f"out/_sources/{chapter}.js").read_text()
    assert script == f'saveNotebook("one.ipynb", {json.dumps(copy)});'


def test_without_the_county_files_every_other_cell_is_executed(tools, monkeypatch, tmp_path):
    import execute

    monkeypatch.delenv("FMFLCM_DATA", raising=False)
    monkeypatch.setattr(execute.counties, "available", lambda complete=False: False)
    stored = [new_output("stream", text="stored")]
    cells = [
        new_code_cell("1 / 0", outputs=stored, metadata={"tags": ["counties"]}),
        new_code_cell("print('fresh', end='')", outputs=stored),
    ]
    path = tmp_path / "chapter.ipynb"
    nbformat.write(new_notebook(cells=cells, metadata={"fmflcm": {"needs": "counties"}}), path)
    execute.execute(path)
    assert [cell.outputs[0].text for cell in nbformat.read(path, 4).cells] == ["stored", "fresh"]
