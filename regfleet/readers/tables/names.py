"""The words in a column's name, and the one spelling of a site's."""

import re
import unicodedata

# These have case changes of their own, or are often written with none around them.
_WHOLE = re.compile(r"(?i:[km]wh|utc$|^utc|(?<=energy)wh$)|[kKM]W(?![a-z])")
_BREAK = re.compile(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_SPLIT_UNIT = re.compile(r"\b([km] (wh|w h|w)|w h)\b")  # as libraries that clean names leave kWh
_WHOLE_NUMBER = re.compile(r"^(\d+)[.,]00?$")
_SIGNS = str.maketrans({"%": " percent ", "\u00a2": " cents "})


def words(name: str) -> list[str]:
    """Split at punctuation and at changes of case, so `UTCSessionStart` has three."""
    text = unicodedata.normalize("NFKC", name).translate(_SIGNS)
    text = _WHOLE.sub(lambda found: f" {found[0].lower()} ", text)
    text = " ".join(re.findall(r"[^\W_]+", _BREAK.sub(" ", text).casefold()))
    return _SPLIT_UNIT.sub(lambda found: found[0].replace(" ", ""), text).split()


def squashed(name: str) -> str:
    """A name without its case, spacing and punctuation, so `Plug-in` matches `plug_in`."""
    return "".join(words(name))


def site_name(cell: str) -> str:
    """A program that holds ids as numbers may write site 1 as 1.0, in one file and not the next."""
    return _WHOLE_NUMBER.sub(r"\1", cell.strip())
