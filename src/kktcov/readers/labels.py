"""Labels: when two spellings are one, and the number that stands for a text."""

import hashlib
import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\xad"))


def label_key(text: str) -> str:
    """It is the same for labels that differ only in their Unicode form or their spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).split())


def text_code(text: str) -> float:
    """Expressions hold only numbers. This one has 15 digits at most, and is the same in any run."""
    digest = hashlib.sha256(label_key(text).encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest[:6]))
