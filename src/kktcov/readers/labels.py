"""Labels: when two spellings are one, and the number that stands for a text."""

import hashlib
import unicodedata

# Invisible marks are dropped, and the micro sign is the Greek letter that it looks like.
_UNSEEN: dict[int, int | str | None] = {**str.maketrans("\xb5", "\u03bc", "\u200b\u2060\ufeff\xad")}
# East Asian keyboards have a second width of each letter and digit.
_UNSEEN |= {k: unicodedata.normalize("NFKC", chr(k)) for k in range(0xFF01, 0xFFA0)}


def label_key(text: str) -> str:
    """It is the same for labels that differ only in spacing, width, or how accents are stored."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_UNSEEN)).split())


def text_code(text: str) -> float:
    """Expressions hold only numbers. This one has 15 digits at most, and is the same in any run."""
    digest = hashlib.sha256(label_key(text).encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest[:6]))
