"""Text that stays text when a spreadsheet opens it."""

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def safe_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text


def original_text(text: str) -> str:
    """Undo `safe_text`."""
    return text[1:] if text.startswith("'") and safe_text(text[1:]) == text else text
