"""R's data frames. rdata parses the file, and only the frame that is wanted is converted.

This builds on two private modules of rdata, so pyproject.toml bounds its version from above.
"""

import re
import struct
import warnings
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from fmflcm._messages import InputError, listed, option
from fmflcm.io.codes import choose
from fmflcm.io.dates import local_clock
from fmflcm.io.labels import with_labels

# Classes that only wrap their numbers or text.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "character", "AsIs", "matrix", "array", "table"),
    *("ts", "mts", "difftime", "units", "yearmon", "yearqtr", "pseries", "glue", "vctrs_vctr"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss"),
}
_TWO_INTEGERS = struct.Struct(">ii")
_CHAR, _RAW, _UNBOUND, _BASE_NAMESPACE, _NULL = 9, 24, 252, 247, 254


class _Parser(ParserXDR):
    """rdata's parser, made quick on text, and able to pass some objects that it does not know."""

    def _parse_vector_value(self, *context: Any, **named: Any) -> list[RObject]:
        items, seen, read = [], {}, self.file.read
        for _ in range(self.parse_int()):
            head = read(8)
            if len(head) == 8 and head[3] == _CHAR:
                key = head + read(max(_TWO_INTEGERS.unpack(head)[1], 0))
                if key not in seen:
                    flags, length = _TWO_INTEGERS.unpack(head)
                    text = None if length < 0 else key[8:]
                    seen[key] = RObject(parse_r_object_info(flags), text, None)
                items.append(seen[key])
            else:
                self.file.seek(-len(head), 1)
                items.append(self.parse_R_object(*context, **named))
        return items

    def parse_R_object(self, *context: Any, **named: Any) -> RObject:
        flags = self.parse_int()
        in_bytecode = named.get("info_int") not in (None, _RAW, _UNBOUND, _BASE_NAMESPACE, 0)
        if in_bytecode or flags & 255 not in (_RAW, _UNBOUND, _BASE_NAMESPACE, 250):
            self.file.seek(-4, 1)
            return super().parse_R_object(*context, **named)
        if flags & 255 == _RAW:
            self.file.read(self.parse_int())
            if flags & 512:  # It has attributes.
                self.parse_R_object(*context)
        return RObject(parse_r_object_info(_NULL), None, None)


def _numbers_as_text(state: RObject) -> tuple[Any, Any]:
    """The result of `as.character`, which R stores as the numbers. rdata would spell NA "nan"."""
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for cell in cells:
        cell.value = None if cell.value == b"nan" else cell.value
    return info, cells


def read_r(data: bytes, sheet: str | None, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """The chosen data frame of an .rds or .RData file, or the only one."""
    options: Any = {
        "expand_altrep": True,
        "altrep_constructor_dict": {**DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text},
    }
    with warnings.catch_warnings(action="ignore"):  # Of the file's extension, and the like.
        if start := re.match(rb"(RDX[23]\n)?X\n", data):
            parsed = _Parser(memoryview(data)[start.end() :], **options).parse_all()
        else:
            parsed = parse_data(data, **options)
    top, native = parsed.object, parsed.extra.encoding or ""
    decoder = _Decoder(encoding or (native if re.match("CP|ISO", native) else "utf-8"), notes)
    if top.info.type is RObjectType.LIST:
        objects = _pairs(top)
    elif top.info.type is RObjectType.VEC and not decoder.is_frame(top):
        objects = dict(zip(decoder.attribute(top, "names"), top.value, strict=False))
    else:
        objects = {sheet or "": top}
    if frames := {name: item for name, item in objects.items() if decoder.is_frame(item)}:
        return decoder.frame(choose(frames, sheet, "data frame"))
    raise InputError("The file holds no data frame. In R, save one with saveRDS().")


def _pairs(node: RObject | None) -> dict[str, RObject]:
    """A pairlist, which is how R keeps both a workspace and an object's attributes."""
    pairs = {}
    while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        pairs[symbol.value.value.decode(errors="replace")], node = node.value
    return pairs


class _Decoder:
    def __init__(self, encoding: str, notes: list[str]) -> None:
        self.encoding, self.notes = encoding, notes

    def vector(self, item: RObject) -> pd.Series:
        if item.info.type is not RObjectType.STR:
            values = pd.Series(np.ma.getdata(item.value))
            gaps = np.ma.getmaskarray(item.value)
            return values.convert_dtypes().mask(gaps) if gaps.any() else values
        with warnings.catch_warnings(action="ignore"):
            distinct = {id(cell): cell for cell in item.value}.items()
            text = {key: convert_char(c, default_encoding=self.encoding) for key, c in distinct}
        if any(isinstance(cell, bytes) for cell in text.values()):
            raise InputError(
                f"The file's text is not {self.encoding}. Give its {option('encoding')}, such as "
                "'cp1252'."
            )
        return pd.Series([text[id(cell)] for cell in item.value], dtype=object)

    def attribute(self, item: RObject, name: str) -> list[Any]:
        found = _pairs(item.attributes).get(name)
        return self.vector(found).tolist() if found and _is_atomic(found) else []

    def is_frame(self, item: RObject) -> bool:
        return item.info.type is RObjectType.VEC and "data.frame" in self.attribute(item, "class")

    def frame(self, table: RObject) -> pd.DataFrame:
        columns, others = [], []
        for name, item in zip(self.attribute(table, "names"), table.value, strict=True):
            if not _is_atomic(item):
                others.append(name)
                continue
            values = self.column(name, item)
            width = int(np.prod(self.attribute(item, "dim")[1:]))
            # A matrix, as from scale() or poly(), is stored column by column.
            for j, part in enumerate(np.split(np.arange(len(values)), width), 1):
                column = values.iloc[part].reset_index(drop=True)
                columns.append(column.rename(name if width == 1 else f"{name}.{j}"))
        if others:
            self.notes.append(f"Columns left out because they are lists: {listed(others)}.")
        if len(set(map(len, columns))) > 1:
            raise ValueError("its columns differ in length")
        return pd.concat(columns, axis=1)

    def column(self, name: str, item: RObject) -> pd.Series:
        classes, values = self.attribute(item, "class"), self.vector(item)
        if "factor" in classes:
            # A level may itself be NA.
            places, levels = pd.factorize(pd.Series(self.attribute(item, "levels"), dtype=object))
            codes = np.r_[-1, places][values.to_numpy(int, na_value=0)]
            return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in classes))
        if "integer64" in classes:
            whole = pd.Series(item.value.view("int64"))
            gaps = whole == np.iinfo("int64").min
            return whole.astype("Int64").mask(gaps) if gaps.any() else whole
        if "Date" in classes or "POSIXct" in classes:
            seconds = values.astype(float) * (86_400 if "Date" in classes else 1)
            moments = pd.to_datetime((seconds.where(np.isfinite(seconds)) * 1e3).round(), unit="ms")
            if "Date" in classes:
                return moments
            # With no zone of its own, R shows a time in the zone of the computer.
            zone = next(iter(self.attribute(item, "tzone")), "")
            place = (tz.gettz(zone) if zone else None) or tz.gettz() or tz.tzlocal()
            return local_clock(moments.dt.tz_localize("UTC").dt.tz_convert(place))
        if classes and (
            classes[0] not in _PLAIN and not {"difftime", "haven_labelled"} & {*classes}
        ):
            self.notes.append(
                f"Column '{name}' has the R class '{classes[0]}', and was read as the plain values "
                "beneath it. Check them, or convert the column in R."
            )
        if codes := self.attribute(item, "na_values"):
            values = values.mask(values.isin(codes))
        if ends := self.attribute(item, "na_range"):
            values = values.mask(values.between(*ends).fillna(False))
        attributes = _pairs(item.attributes)
        if (labels := attributes.get("labels") or attributes.get("value.labels")) is None:
            return values
        texts = self.attribute(labels, "names")
        return with_labels(values, dict(zip(self.vector(labels), texts, strict=False)))


def _is_atomic(item: RObject) -> bool:
    return item.info.type is RObjectType.STR or isinstance(item.value, np.ndarray)
