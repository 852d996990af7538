"""Unpacking gzip, bzip2, xz and zip files, within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import PurePath
from typing import Any

from fmflcm._messages import InputError, LayoutError, find_name, listed, option
from fmflcm._resources import free_memory

MAX_UNPACKED = 2**30
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, rb"BZh[1-9](1AY|\x17rE)": bz2, b"\xfd7zXZ": lzma}
_BESIDE_THE_DATA = r"(?i)(.*/)?(__MACOSX/.*|\.[^/]*|(read.?me|licen[cs]e)[^/]*)|.*(/|\.pdf|\.docx?)"


def unpack(data: bytes, name: str, sheet: str | None) -> tuple[bytes, str, str | None]:
    """The bytes and name of the file inside, and `sheet` unless it served to choose that file."""
    limit = min(MAX_UNPACKED, free_memory() // 4)
    too_large = InputError(
        f"'{name}' unpacks to more than {limit / 2**20:,.0f} MiB, which is the limit here. "
        "Unpack it yourself, or save fewer columns."
    )
    for _ in range(3):  # As for an R file, itself compressed, in a zip.
        if opener := next((o for mark, o in _OPENERS.items() if re.match(mark, data)), None):
            file = opener.open(io.BytesIO(data))
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        elif data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [n for n in archive.namelist() if not re.fullmatch(_BESIDE_THE_DATA, n)]
            if "[Content_Types].xml" in members or "mimetype" in members:  # A workbook.
                if sum(part.file_size for part in archive.infolist()) > limit:
                    raise too_large
                break
            if len(members) > 1 and sheet is not None:
                members, sheet = [find_name(sheet, members, "sheet", "file")], None
            if len(members) != 1:
                raise LayoutError(
                    f"'{name}' holds {listed(members) or 'no table'}.",
                    f"Unpack it, or choose a file with {option('sheet')}.",
                )
            file, name = archive.open(members[0]), PurePath(members[0]).name
        else:
            break
        unpacked = io.BytesIO()
        with file:
            while piece := file.read(2**20):
                if unpacked.write(piece) and unpacked.tell() > limit:
                    raise too_large
        data = unpacked.getvalue()
    return data, name, sheet
