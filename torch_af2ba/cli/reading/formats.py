"""Unpack a compressed file, and name the formats that are not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any

import pyarrow as pa

from torch_af2ba.cli import limits
from torch_af2ba.cli.errors import InputError, refusing

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
}
# How each format's first bytes look.
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument (.ods) file",
    rb"PK\x03\x04.{26}[ -~]+\.npy": "a NumPy .npz archive",
    rb"PK\x03\x04.{26}[ -~]+data\.pkl": "a PyTorch file",
    rb"RD[ABX][23]\n|[BX]\n[\0-\3]{4}|A\n[23]\n\d{6}\n": "an R data file (.rds or .RData)",
    rb"\$FL[23]": "an SPSS file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"ARROW1\0|FEA1\0|\xff{4}": "a Feather or Arrow file",
    rb"ORC[\0-\x08\n\x11]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy .npy array",
    rb"\x80[\2-\5]": "a Python pickle",
    rb"SQLite format 3": "an SQLite database",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar(\0|  \0)": "a tar archive",
    rb"%PDF": "a PDF",
    rb"(?i)(\s|%[^\n]*\n)*@relation\s": "a Weka ARFF file",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "an XML or HTML file",
    rb"[-+.,\d]+( (qid|\d+):[-+.\de]+)+ ?\r?\n": "a LIBSVM (svmlight) file",
    rb"__label__\S+ ": "a fastText file",
}
_ZIPPED = {"xl/workbook.bin": "an .xlsb workbook", "word/document.xml": "a Word file"}
_SAVE_AS = "which is not read; save it as CSV, xlsx or Parquet"
_HEAD = 1 << 16


def unpack(path: Path, data: bytes) -> tuple[bytes, str]:
    """The table's own bytes, and the ending of its name. A workbook stays as it is."""
    _refuse_by_name(path, data)
    name = path.name
    with refusing(f"{path} cannot be unpacked"):
        if opener := next((o for start, o in _OPENERS.items() if re.match(start, data)), None):
            name, data = path.stem, opener(io.BytesIO(data)).read(limits.MAX_BYTES + 1)
        elif member := _only_member(path, data):
            with zipfile.ZipFile(io.BytesIO(data)).open(member) as file:
                name, data = member, file.read(limits.MAX_BYTES + 1)
    limits.check(path, bytes=len(data))
    _refuse_by_name(path, data)
    return data, Path(name).suffix.lower()


def _only_member(path: Path, data: bytes) -> str | None:
    if not (data.startswith(ZIP) and zipfile.is_zipfile(io.BytesIO(data))):
        return None
    names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    for part, what in _ZIPPED.items():
        if part in names:
            raise InputError(f"{path} is {what}, {_SAVE_AS}")
    if "[Content_Types].xml" in names:
        return None
    files = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if len(files) != 1:
        raise InputError(f"{path} is a zip archive of {len(files):,} files; unpack it first")
    return files[0]


def _refuse_by_name(path: Path, data: bytes) -> None:
    if data.startswith((b"\x89PNG", b"\xff\xd8\xff")):
        raise InputError(f"{path} is one image; give a folder of images, one subfolder a class")
    for start, what in _NOT_READ.items():
        if re.match(start, data[:_HEAD], re.DOTALL):
            raise InputError(f"{path} is {what}, {_SAVE_AS}")
