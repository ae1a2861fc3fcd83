"""Find fonts for the characters that matplotlib's own lacks, such as Chinese ones."""

import contextlib
import functools
from typing import Any

from sparsehomog._support.messages import warn

_BOX = "\N{WHITE SQUARE}"


def _has(path: str, character: str) -> bool:
    from matplotlib import font_manager

    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # The file is gone, or holds only bitmaps.
        return False


@functools.cache
def _register_new_fonts() -> None:
    """Tell matplotlib of the fonts that were installed after it made its list."""
    from matplotlib import font_manager

    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError):
            font_manager.fontManager.addfont(path)


@functools.cache
def _family_with(character: str) -> str | None:
    """Return an installed family that has the character: upright and plain, if any."""
    from matplotlib import font_manager

    _register_new_fonts()
    fonts = sorted(
        font_manager.fontManager.ttflist,
        key=lambda f: (
            f.style != "normal",
            "Sans" not in f.name,
            "Mono" in f.name,
            f.name,
        ),
    )
    # "Last Resort" has every character, as a box.
    usable = (
        font for font in fonts if "lastresort" not in font.name.lower().replace(" ", "")
    )
    return next((font.name for font in usable if _has(font.fname, character)), None)


def legible(text: str, font: Any) -> tuple[str, Any]:
    """Return the text, with a box for what no font has, and a font that draws it."""
    if text.isascii():
        return text, font
    from matplotlib import font_manager

    own = font_manager.findfont(font)
    lacking = sorted(c for c in set(text) if c != "\n" and not _has(own, c))
    families = {character: _family_with(character) for character in lacking}
    if extra := [*dict.fromkeys(filter(None, families.values()))]:
        font = font.copy()
        font.set_family([*font.get_family(), *extra])
    boxes = {ord(c): _BOX for c, family in families.items() if family is None}
    return text.translate(boxes), font


def make_legible(ax: Any) -> None:
    """Give every text of the axes a font that draws it, or else warn once."""
    from matplotlib.text import Text

    ticks, lost = [axis.get_ticklabels() for axis in (ax.xaxis, ax.yaxis)], ""
    for artist in ax.findobj(Text):
        text, font = legible(given := artist.get_text(), artist.get_fontproperties())
        if font is not artist.get_fontproperties():
            artist.set_fontproperties(font)
        if text != given:
            artist.set_text(text)
            lost = lost or given
    if not lost:
        return
    # An axis writes its tick labels anew at every draw.
    for axis, labels in zip((ax.xaxis, ax.yaxis), ticks, strict=True):
        texts = [label.get_text() for label in labels]
        if _BOX in "".join(texts):
            axis.set_ticks(axis.get_ticklocs(), texts)
    warn(
        f"No installed font has all the characters of labels such as {lost!r}, so they "
        "are drawn as boxes. Install one, such as Noto Sans CJK for Chinese, Japanese "
        "and Korean, and restart Python."
    )
