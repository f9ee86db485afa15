"""Telling whether two spellings mean the same unit."""

import re

_TEMPERATURES = {
    "K": r"(deg(rees?)?)?k(elvins?)?",
    "°C": r"(deg(rees?)?|°)?c(elsius)?",
}


def spelled_alike(units: object) -> str:
    """One spelling for the several that archives use, such as "m s**-1" and "m/s"."""
    text = re.sub(r"\*\*|\^|_", "", str(units)).strip()
    for name, pattern in _TEMPERATURES.items():
        if re.fullmatch(pattern, text.lower().replace(" ", "")):
            return name
    text = re.sub(r"/\s*([A-Za-z]+)(\d?)", lambda over: f" {over[1]}-{over[2] or 1}", text)
    return " ".join(re.split(r"[\s.]+(?=[A-Za-z])", text))
