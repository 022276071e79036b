"""Which code page a text is in, when it is not Unicode."""

from __future__ import annotations

import codecs
import re

_SCRIPTS = ["cp1251", "koi8-r", "cp932", "euc-jp", "gb18030", "cp949", "big5"]
_SYMBOLS = "°µ±×·§€–—‘’“”„«»\u00a0"
# The letters beyond ASCII of each language. In the wrong code page, a word mixes those of several.
_WESTERN = [
    "àâæçéèêëîïôœùûüÿ",
    "äöüß",
    "áéíñóúüºª¿¡",
    "áâãàçéêíóôõúºª",
    "àèéìòù",
    "åæøé",
    "åäöé",
    "àçèéíïòóúü",
]
_OTHERS = {
    "cp1250": ["ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"],
    "cp1254": ["çğıöşüâîûİ"],
    "cp1252": ["áðéíóúýþæö"],
}
# Western letters where no Western word has them: in cp1250 they are ő, č, ń and ş.
_MISPLACED = re.compile(
    rb"\xf5(?![a-z])|\xf5sz|[aeiouy\xe0-\xfc][a-z]*\xf5(?!e)|\xe8[aeiouy]|\xf1(?![aeiou\xe1-\xfa])|[a-z]\xba[a-z]"
)


def _in_one_alphabet(raw: bytes, encoding: str, alphabets: list[str]) -> bool:
    text = re.sub(r"(?<=[ms])[²³]|(?<![^\W\d])[£¥¢¼½¾©](?![^\W\d])|®", "", raw.decode(encoding, "replace"))
    letters = {letter for letter in text if not letter.isascii()} - set(_SYMBOLS)
    return any(letters <= {*alphabet, *alphabet.upper()} for alphabet in alphabets)


def _detected(text: bytes, candidates: list[str]) -> str:
    if len(candidates) == 1:
        return candidates[0]
    import chardet

    found = chardet.detect(text, include_encodings=candidates)["encoding"]
    return codecs.lookup(found or "cp1252").name


def code_page(raw: bytes) -> str:
    """Accents stand among plain letters, and belong to one language. Other scripts come in runs of their own."""
    cells = list(dict.fromkeys(re.findall(rb"[^\d,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[: 2**24])))[:500]
    text = b"\n".join(cells)
    runs = re.search(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|(?:[\x81-\x9f].){3}", text)
    if not runs or re.search(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][a-z]{2}", text):
        # Labels such as names may come from several languages.
        western, central = (
            all(_in_one_alphabet(word, name, alphabets) for word in text.split())
            for name, alphabets in (("cp1252", _WESTERN), ("cp1250", _OTHERS["cp1250"] + _WESTERN))
        )
        fitting = {name for name, own in _OTHERS.items() if _in_one_alphabet(text, name, own)}
        if western and not (fitting and _MISPLACED.search(text.lower())):
            return "cp1252"
        if fitting or central:
            return _detected(text, sorted(fitting - {"cp1252"} or fitting or ["cp1250"]))
    if runs:
        return _detected(text, _SCRIPTS)
    return "cp1250" if re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\xb3\xb9][a-z]", text) else "cp1252"
