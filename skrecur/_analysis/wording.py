"""Put the library's messages in the words of a command line, or of a page."""

import re
from collections.abc import Callable, Iterable, Mapping


def translator(
    phrases: Mapping[str, str], options: Iterable[str], spell: Callable[[str, str], str]
) -> Callable[[str], str]:
    """Replace whole phrases, and give `spell` the name and the value of any ``option=value``."""
    pieces = re.compile(
        "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
        # The user's own names and labels are quoted, and stay as they are.
        + r"""|(?<![\w=])(?:'[^']*'|"[^"]*")"""
        + rf"|(?<![\w-])(?P<name>{'|'.join(options)})"
        + r"(?:=(?:True\b|(?P<value>'[^']*'|\[[^]]*\]|[-+]?\d[\d.e+-]*(?<!\.))|)|(?= must be ))"
    )

    def translated(piece: re.Match[str]) -> str:
        if piece["name"] is None:
            return phrases.get(piece[0], piece[0])
        return spell(piece["name"], piece["value"] or "")

    return lambda message: pieces.sub(translated, message)
