"""Finding, downloading, reading and caching source files, against a server of our own."""

import hashlib
import subprocess
import sys
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, counties
from fmflcm.counties import _cache, _dictionary, _download, _fetch, _prepare, _sources
from fmflcm.counties._manifest import MANIFEST, SOURCES, parse_source
from fmflcm.counties._sources import read_source

BODY = "code,when,share\n1001,2011,0.25\n0500000US01003,2011,-999\n6037.0,2012,–\n".encode()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    folder = tmp_path / "cache"
    monkeypatch.setattr(_fetch, "user_cache_path", lambda name: folder)
    return folder


@pytest.fixture
def server(cache, monkeypatch):
    """Serves `replies` in turn, the last one for ever. Its file is the only source."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, *headers = host.replies[min(host.requests, len(host.replies) - 1)]
            host.requests += 1
            if status is None:
                return  # Hangs up without a word.
            self.send_response(status)
            self.send_header("Content-Length", str(len(BODY)))
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    host = HTTPServer(("127.0.0.1", 0), Handler)
    host.replies, host.requests, host.waits = [(200, BODY)], 0, []
    entry = {
        "publisher": "BLS Local Area Unemployment Statistics",
        "url": f"http://127.0.0.1:{host.server_port}/new.csv",
        "sha256": hashlib.sha256(BODY).hexdigest(),
        "essential": True,
        "fips": "code",
        "year": "when",
        "year_shift": -1,
        "missing": [-999],
        "columns": {"REST": {"column": "share", "scale": -100, "offset": 100}},
    }
    host.source = parse_source("new.csv", entry)
    monkeypatch.setattr(_fetch, "SOURCES", {"new.csv": host.source})
    monkeypatch.setattr("time.sleep", host.waits.append)
    monkeypatch.setattr(_download, "_silent_hosts", set())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("FMFLCM_DATA", raising=False)
    monkeypatch.delenv("FMFLCM_OFFLINE", raising=False)
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    yield host
    host.shutdown()
    host.server_close()


def test_a_file_is_downloaded_once_with_progress(server, capsys, monkeypatch):
    monkeypatch.delenv("FMFLCM_QUIET")
    monkeypatch.setattr("fmflcm._resources._PROGRESS_DELAY", 0)
    assert counties.available()
    assert "Getting the county files" in capsys.readouterr().err
    assert _fetch.fetch(server.source).read_bytes() == BODY
    monkeypatch.setenv("FMFLCM_OFFLINE", "1")
    assert counties.available()
    assert server.requests == 1


def test_failures_are_retried(server):
    server.replies = [(503, BODY), (502, BODY), (200, BODY[:10]), (200, BODY)]
    assert _fetch.fetch(server.source).read_bytes() == BODY
    assert (server.waits, server.requests) == ([2], 4)


def test_quiet_hides_all_progress(server, capfd, caplog, monkeypatch):
    monkeypatch.setenv("FMFLCM_QUIET", "1")
    monkeypatch.setattr("fmflcm._resources._PROGRESS_DELAY", 0)
    assert counties.available()
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@pytest.mark.parametrize(
    ("header", "wait"),
    [(lambda: "7", 7), (lambda: formatdate(time.time() + 60, usegmt=True), 60), (lambda: "?", 0)],
)
def test_retry_after_is_honoured(server, header, wait):
    server.replies = [(429, BODY, ("Retry-After", header())), (200, BODY)]
    assert _fetch.fetch(server.source).read_bytes() == BODY
    assert sum(server.waits) == pytest.approx(wait, rel=0.2)


@pytest.mark.parametrize(
    ("reply", "requests", "cause"),
    [
        ((404, BODY), 1, "404"),
        ((429, BODY, ("Retry-After", "3600")), 1, "3600 seconds"),
        ((503, BODY), 4, "503"),
    ],
)
def test_giving_up_names_the_publishers_page_and_the_folder(server, cache, reply, requests, cause):
    server.replies = [reply]
    with pytest.raises(InputError, match=f"{cause}.*www.bls.gov/lau") as caught:
        _fetch.fetch(server.source)
    assert str(cache / "sources") in str(caught.value)
    assert server.requests == requests


def test_mirrors_are_tried_in_turn(server):
    server.replies = [(404, BODY), (200, BODY[::-1]), (200, BODY)]
    source = replace(server.source, mirrors=[server.source.url + end for end in "123"])
    assert _fetch.fetch(source).read_bytes() == BODY
    assert server.requests == 3


def test_a_lost_optional_file_is_asked_for_once_and_warned_of_once(server):
    server.replies = [(200, BODY), (404, BODY)]
    extra = replace(server.source, file="extra.csv", essential=False)
    _fetch.SOURCES["extra.csv"] = extra
    with pytest.warns(FMFLCMWarning, match=r"extra\.csv.*404.*www\.bls\.gov") as caught:
        for _ in range(2):
            assert _fetch.obtainable([extra, server.source]) == [server.source]
    assert counties.available()
    assert not counties.available(complete=True)
    assert (len(caught), server.requests) == (1, 2)


def test_a_host_that_is_down_is_waited_for_only_once(server):
    server.replies = [(None, b"")]
    extras = [replace(server.source, file=file, essential=False) for file in "abc"]
    with pytest.warns(FMFLCMWarning, match="3 county files"):
        assert _fetch.obtainable(extras) == []
    assert (server.waits, server.requests) == ([2, 4], 6)


def test_the_check_tells_intact_from_damaged_and_downloads_nothing(server, monkeypatch):
    monkeypatch.setattr(_dictionary, "SOURCES", _fetch.SOURCES)
    assert counties.check_sources()["status"].tolist() == ["absent"]
    assert server.requests == 0
    path = _fetch.fetch(server.source)
    assert counties.check_sources()["status"].tolist() == ["intact"]
    path.write_bytes(b"damaged")
    assert counties.check_sources()["status"].tolist() == ["damaged"]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [((404, BODY), "404"), ((200, BODY[::-1]), "checksum"), ((200, BODY[:10]), "new.csv")],
)
def test_a_failed_download_leaves_nothing(server, cache, reply, cause):
    server.replies = [reply]
    with pytest.raises(InputError, match=f"{cause}.*FMFLCM_DATA"):
        _fetch.fetch(server.source)
    assert not counties.available()
    assert not [path for path in cache.rglob("*") if path.is_file()]


def test_a_damaged_copy_is_downloaded_again(server):
    _fetch.fetch(server.source).write_bytes(b"damaged")
    assert _fetch.fetch(server.source).read_bytes() == BODY


def test_offline_forbids_downloads(server, monkeypatch):
    monkeypatch.setenv("FMFLCM_OFFLINE", "1")
    with pytest.raises(InputError, match="FMFLCM_OFFLINE forbids"):
        _fetch.fetch(server.source)
    assert not counties.available()
    assert server.requests == 0


def test_the_users_folder_is_checked_and_never_written(server, tmp_path, monkeypatch):
    monkeypatch.setenv("FMFLCM_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"has no new\.csv"):
        _fetch.fetch(server.source)
    (tmp_path / "new.csv").write_bytes(BODY)
    read_source(server.source)
    (tmp_path / "new.csv").write_bytes(BODY + b"\n")
    with pytest.raises(InputError, match="wrong checksum"):
        read_source(server.source)
    assert server.requests == 0


def test_a_new_source_needs_only_its_entry(server):
    expected = {"fips": ["01001", "01003", "06037"], "year": [2010, 2010, 2011]}
    expected = pd.DataFrame(expected | {"REST": [75, None, None]})
    pd.testing.assert_frame_equal(read_source(server.source), expected)


@pytest.mark.parametrize(
    ("change", "message"), [({"fips": "id"}, "no column 'id'"), ({"fips": "share"}, "no county")]
)
def test_a_wrong_entry_is_named(server, change, message):
    read_source(server.source)
    with pytest.raises(InputError, match=message):
        read_source(replace(server.source, **change))


def test_the_cache_is_never_stale(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_PACKAGE", tmp_path)
    code, builds = tmp_path / "counties" / "step.py", []
    code.parent.mkdir()

    def load(inputs):
        def build():
            builds.append(inputs)
            return pd.DataFrame({"build": [len(builds)]})

        return _cache.cached("step", build, inputs)["build"][0]

    code.write_text("first")
    assert [load("a"), load("a"), load("b")] == [1, 1, 2]
    code.write_text("second")
    assert [load("b"), load("b")] == [3, 3]
    for stored in cache.rglob("*.parquet"):
        stored.write_bytes(b"damaged")
    assert [load("b"), load("c"), load("d")] == [4, 5, 6]
    assert len(list(cache.rglob("*.parquet"))) == 1 + _cache._SPARE_COPIES


def test_the_cache_notices_a_change_deep_in_the_manifest(server):
    assert read_source(server.source)["REST"][0] == 75
    (column,) = server.source.columns["REST"]
    changed = replace(server.source, columns={"REST": [replace(column, offset=50)]})
    assert read_source(changed)["REST"][0] == 25


def test_all_code_that_runs_in_a_cached_step_is_in_its_key(server, monkeypatch):
    unkeyed = []

    def traced(name, build, inputs):
        build()  # Imports run much code that shapes nothing.
        ran = set()
        sys.setprofile(lambda frame, event, argument: ran.add(Path(frame.f_code.co_filename)))
        try:
            return build()
        finally:
            sys.setprofile(None)
            ours = {path for path in ran if path.is_relative_to(_cache._PACKAGE)}
            assert len(ours) > 1
            unkeyed.append({path.name for path in ours - set(_cache.code_files())})

    monkeypatch.setattr(_sources, "cached", traced)
    monkeypatch.setattr(_prepare, "cached", traced)
    table = read_source(server.source)
    _prepare._fill(table[["fips", "year"]], table[["REST"]], "interpolate")
    assert unkeyed == [set(), set()]


def test_an_unusable_cache_stops_nothing(cache):
    cache.write_text("a file where the folder should be")
    assert len(_cache.cached("step", lambda: pd.DataFrame({"a": [1]}), 0)) == 1


def test_every_address_is_pinned_to_a_commit():
    for source in SOURCES.values():
        assert source.url.startswith("https://")
        assert len(bytes.fromhex(source.url.split("/")[5])) == 20
        assert len(bytes.fromhex(source.sha256)) == 32
        assert MANIFEST["publishers"][source.publisher].startswith("https://")


def test_available_is_light_to_import():
    script = "import sys; from fmflcm.counties import available; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
