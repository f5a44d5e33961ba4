"""Tell a command's own result, untouched since, from anybody else's file.

A seal is a digest of the rest of the file, in a place that readers of its format pass over.
"""

import hashlib
import zlib
from pathlib import Path

_MARK = b"lmm-torch "
_DIGITS = 32
# A PNG's last chunk is empty, and has this many bytes.
_PNG_END = 12
# These formats have no such place, so the commands' tables are known by how they start.
_OPENINGS = {
    ".csv": (b'\xef\xbb\xbf"model","kind","strength"', b'\xef\xbb\xbf"file","class","object"'),
    ".json": (b'[{"model": ',),
}


def _with_seal(content: bytes, suffix: str, seal: bytes) -> bytes:
    if suffix == ".png":
        text = b"Software\0" + seal
        chunk = len(text).to_bytes(4) + b"tEXt" + text + zlib.crc32(b"tEXt" + text).to_bytes(4)
        return content[:-_PNG_END] + chunk + content[-_PNG_END:]
    # In YAML this is a comment. In a TIFF, nothing points at it.
    return content + b"# " + seal + b"\n"


def sealed(content: bytes, suffix: str) -> bytes:
    if suffix in _OPENINGS:
        return content
    digest = hashlib.sha256(content).hexdigest()[:_DIGITS]
    return _with_seal(content, suffix, _MARK + digest.encode())


def is_sealed(path: Path) -> bool:
    content = path.read_bytes()
    if path.suffix in _OPENINGS:
        return content.startswith(_OPENINGS[path.suffix])
    if path.suffix == ".png":
        # A chunk has 12 bytes of its own, beside the keyword and the seal.
        start = -_PNG_END - 12 - len(b"Software\0" + _MARK) - _DIGITS
        bare = content[:start] + content[-_PNG_END:]
    else:
        bare = content[: -len(b"# \n" + _MARK) - _DIGITS]
    return sealed(bare, path.suffix) == content
