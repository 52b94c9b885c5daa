"""Text that cannot leave the identifier or the comment that it is put in. All of it is ASCII."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from jaxmpc.compiler.c.operations import literal

# The keywords of C and C++, and the lower-case macros of their compilers and headers.
_RESERVED = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class
    co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit continue decltype
    default delete do double dynamic_cast else enum errno explicit export extern false far float for friend goto i386 if
    imaginary inline int interface linux long math_errhandling mutable namespace near new noexcept noreturn not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return short signed
    signgam sizeof small static static_assert static_cast stderr stdin stdout struct switch template this thread_local
    throw true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void volatile wchar_t
    while xor xor_eq""".split()  # noqa: SIM905
)
_SPELLED = {"°": "deg", "μ": "u", "−": "-", "–": "-", "·": ".", "×": "x", "⁄": "/", "Ω": "Ohm", "ß": "ss"}
_LONGEST_NAME = 40


def comment(text: str) -> str:
    """For use between /* and */, on one line."""
    text = re.sub(r"[^ -\[\]-~]", lambda found: f"<U+{ord(found[0]):04X}>", _spelled(text))
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)  # the ends of a comment, and trigraphs


def identifiers(names: Iterable[str], prefix: str = "") -> list[str]:
    """A distinct identifier for each name. With a prefix they are constants, in capitals, and else members."""
    found: list[str] = []
    for name in names:
        word = re.sub(r"[^A-Za-z0-9]+", "_", _spelled(name))[:_LONGEST_NAME].strip("_") or "x"
        if prefix:
            word = f"{prefix}_{word}".upper()
        elif word[0].isdigit():
            word = f"x{word}"
        elif word in _RESERVED or re.match(r"[A-Z][A-Z0-9_]|[A-Z]$", word):  # the latter may be anyone's macro
            word = f"{word}_"
        found.append(next(w for k in range(1, len(found) + 2) if (w := f"{word}_{k}" if k > 1 else word) not in found))
    return found


def initializer(values: np.ndarray) -> str:
    """The braces that give an array these values."""
    if values.ndim > 1:
        return "{\n" + "".join(f"    {initializer(row)},\n" for row in values) + "}"
    text = ", ".join(map(literal, values))
    if len(text) <= 72:
        return f"{{{text}}}"
    return "{\n" + textwrap.indent(textwrap.fill(text, 116, break_on_hyphens=False), "    ") + "\n}"


def _spelled(text: str) -> str:
    """Without accents, and with the usual signs and Greek letters in Latin ones."""

    def spell(letter: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
        if greek and letter not in _SPELLED:
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        return "" if unicodedata.combining(letter) else _SPELLED.get(letter, letter)

    return "".join(map(spell, unicodedata.normalize("NFKD", text)))
