"""Small helps for sentences that users read."""


def counted(count: int, noun: str) -> str:
    """As in "1 class" and "1,200 classes"."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "x")) else "s"
    return f"{count:,} {noun}{ending}"
