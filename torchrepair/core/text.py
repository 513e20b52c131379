"""Text for messages."""


def shorten(text: object, width: int = 70) -> str:
    """One line of at most `width` characters."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else f"{line[: width * 2 // 3 - 1]}…{line[-(width // 3) :]}"
