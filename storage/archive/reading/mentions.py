"""Finding people's names in free text: where that is sure enough to replace, and where not."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise

from bus.plumbing.names import escape, name_key, tidy

# Thai, Korean, Japanese and Chinese, in which no space need part a name from the next word.
_UNSPACED = (
    r"\u0e00-\u0eff\u1100-\u11ff\u3005\u3041-\u30fa\u30fc\u3130-\u318f\u3400-\u9fff\uac00-\ud7af"
    r"\uf900-\ufaff\uff66-\uff9f\U00020000-\U0002ffff"
)
_LETTER = rf"[^\W\d_{_UNSPACED}]"
_TITLE = "さん|くん|ちゃん|君|様|氏|先生|選手|씨|님"
_BETWEEN = r"[\s_.,'’・·\-‐–\u200b-\u200d]"
_PIECE = re.compile(rf"[{_UNSPACED}]|\d+|(?:(?!{_BETWEEN})[^\d{_UNSPACED}])+")
_WORD = re.compile(rf"[{_UNSPACED}]+|\d+|{_LETTER}+")

# Names that are everyday words too. Any other is replaced in every case, and reported.
_ALSO_WORDS = re.compile(
    "amber|april|art|ash|august|bill|bob|brook|buck|cam|case|chase|chip|cliff|cross|dash|dawn|dean|"
    "drew|early|field|flip|ford|frank|grace|grant|green|guy|hall|hang|hill|hope|hunter|ivy|jack|"
    "joy|june|lake|lance|lane|large|little|long|low|man|march|mark|mat|max|may|miles|min|pace|"
    "park|pat|per|pike|ray|reed|rich|river|rob|rock|rod|rose|row|run|short|skip|sky|small|speed|"
    "stone|strong|summer|sun|swift|wade|walker|wall|ward|west|will|wing|winter|wood|young",
    re.IGNORECASE,
)
_ALIKE = 0.8  # of two words' letters, for one to be a slip for the other


class Rules:
    """Patterns and what replaces each (None: itself), in one pass, with the longest tried first."""

    def __init__(self) -> None:
        self._rules: list[tuple[float, str, str | None]] = []
        self._pattern: re.Pattern[str] | None = None

    def add(self, length: float, pattern: str, new: str | None) -> None:
        self._rules.append((length, pattern, new))
        self._pattern = None

    def add_name(self, name: str, new: str | None, loosely: bool) -> None:
        """`loosely` is in any case and spacing, and with the last name first too."""
        plain = tidy(name)
        if len(plain) <= (2 if plain.isdigit() else 1):  # "1" or "A" is hardly ever the person
            if _is_unspaced(plain):
                self.add(1, rf"(?<![^\W\d_]){plain}(?:(?![^\W\d_])|(?={_TITLE}))", new)
            return
        if loosely and _ALSO_WORDS.fullmatch(plain):
            self.add(len(plain), _as_word(plain, plain.capitalize()), new)
            return
        loosely = loosely and (len(plain) > 2 or _is_unspaced(plain[0]))
        length = len("".join(_PIECE.findall(plain))) or len(plain)
        forms = {plain, unicodedata.normalize("NFKC", plain)}
        for form in sorted({*forms, escape(name), escape(plain)}):
            spelt = re.escape(form)
            # A longer name is also found inside a word, as in "Annas", if it is spelt exactly.
            inside = loosely and len(form) > 3 and not (form[0].isdigit() or form[-1].isdigit())
            self.add(length, spelt if inside else _as_word(form, spelt), new)
            if loosely:
                self.add(length - 0.25, _as_word(form, f"(?i:{spelt})"), new)
        if len(words := plain.split()) == 2:
            forms.add(" ".join(words[::-1]))
        for form in sorted({*forms, plain.upper()}) if loosely else ():
            if pieces := _PIECE.findall(form):
                self.add(length - 0.5, _as_word("".join(pieces), _spaced_freely(pieces)), new)

    def _compiled(self) -> re.Pattern[str]:
        if self._pattern is None:
            self._rules.sort(key=lambda rule: -rule[0])
            self._pattern = re.compile("|".join(f"({rule[1]})" for rule in self._rules) or "(?!)")
        return self._pattern

    def _new(self, match: re.Match[str]) -> str | None:
        return self._rules[(match.lastindex or 1) - 1][2]

    def _form(self, text: str) -> str:
        """The Unicode form in which most is found, and the text's own among equals."""
        if text.isascii():
            return text
        forms = text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFKC", text)
        found = self._compiled().finditer
        return max(forms, key=lambda form: sum(self._new(m) is not None for m in found(form)))

    def apply(self, text: str) -> str:
        return self._compiled().sub(lambda m: self._new(m) or m[0], self._form(text))

    def rest_of(self, text: str) -> str:
        """What no rule has a word on."""
        return self._compiled().sub(" ", self._form(text))


def _is_unspaced(char: str) -> bool:
    return bool(re.match(f"[{_UNSPACED}]", char))


def _as_word(name: str, pattern: str) -> str:
    """So that S1 is not found in S10, nor Al in "Alert"."""
    first, last = (
        r"\d" if char.isdigit() else "(?!)" if _is_unspaced(char) else _LETTER
        for char in (name[0], name[-1])
    )
    return f"(?<!{first}){pattern}(?!{last})"


def _spaced_freely(pieces: list[str]) -> str:
    pattern = re.escape(pieces[0])
    for before, piece in pairwise(pieces):
        least = int(before.isdigit() and piece.isdigit())  # S1-1 is not S11
        pattern += f"{_BETWEEN}{{{least},3}}{re.escape(piece)}"
    return f"(?i:{pattern})"


def _words(text: str) -> list[str]:
    """In lower case and without accents."""
    apart = unicodedata.normalize("NFD", name_key(text))
    return _WORD.findall(unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", apart)))


def maybe_named(text: str, names: Iterable[str]) -> list[str]:
    """Those of whom it has a part of the name, a near spelling, or a word that is the name."""
    words = _words(text)
    return [name for name in names if any(_hints_at(word, _words(name)) for word in words)]


def _hints_at(word: str, parts: list[str]) -> bool:
    for part in parts:
        if _is_unspaced(part):  # the family name or the given name alone
            found = part[:2] in word or part[-2:] in word
        elif part.isdigit() or len(part) < 3:
            found = word == part and (len(parts) == 1 or (len(part) == 2 and not part.isdigit()))
        else:
            inflected = word.startswith(part) and len(word) <= len(part) + 2
            found = inflected or difflib.SequenceMatcher(None, word, part).ratio() >= _ALIKE
        if found:
            return True
    return False
