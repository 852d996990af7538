"""Downloading one file, with patience for a busy server and none for a file that is gone."""

import hashlib
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3 import BaseHTTPResponse, Retry
from urllib3.exceptions import InvalidHeader

from fmflcm.io.atomic import staged

_RETRIES = 3
_LONGEST_WAIT_SECONDS = 120
_TIMEOUT_SECONDS = (5, 15)  # To connect, and between bytes.
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# Hosts that never answered. Each further file gets one try, or being offline would cost minutes.
_silent_hosts: set[str] = set()


class _Failure(Exception):
    """What a host did, in words that can follow its name."""


class _Retry(Retry):
    """urllib3's retries, but for waiting as long as any server cares to ask."""

    def get_retry_after(self, response: BaseHTTPResponse) -> float | None:
        asked = None
        with suppress(InvalidHeader):
            asked = super().get_retry_after(response)
        if asked and asked > _LONGEST_WAIT_SECONDS:
            raise _Failure(
                f"answered {response.status}, and asks for a wait of {asked:.0f} seconds"
            )
        return asked


def download(urls: list[str], path: Path, sha256: str) -> str:
    """Save the first copy that has the right checksum. Returns why none had, or else nothing."""
    causes = []
    for url in urls:
        try:
            with staged(path.parent) as scratch:
                content = _get(url)
                if hashlib.sha256(content).hexdigest() != sha256:
                    raise _Failure("sent a file with another checksum")
                (scratch / path.name).write_bytes(content)
            return ""
        except _Failure as failure:
            causes.append(f"{urlsplit(url).netloc} {failure}")
        except OSError as error:
            return f"{path.parent} cannot be written ({error.strerror})"
    return "; ".join(causes)


def _get(url: str) -> bytes:
    """The content at an address. No source file is over 5 MB, so it is held in memory."""
    host = urlsplit(url).netloc
    retries = 0 if host in _silent_hosts else _RETRIES
    _silent_hosts.discard(host)
    retry = _Retry(
        retries, backoff_factor=1, status_forcelist=_PASSING_STATUSES, raise_on_status=False
    )
    with requests.Session() as session:
        session.mount(f"{urlsplit(url).scheme}://", HTTPAdapter(max_retries=retry))
        # urllib3 retries until the headers have come, but not if the body then breaks off.
        for _ in range(1 + retries):
            try:
                reply = session.get(url, timeout=_TIMEOUT_SECONDS)
            except (requests.ConnectionError, requests.Timeout):
                _silent_hosts.add(host)
                raise _Failure("did not answer") from None
            except requests.RequestException:
                continue
            if not reply.ok:
                raise _Failure(f"answered {reply.status_code} {reply.reason}".strip())
            return reply.content
    raise _Failure("broke off the transfer")
