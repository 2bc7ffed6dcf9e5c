"""What a user can choose for a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The keywords of `fit`, which documents them."""

    radius: float | None = None
    least_squares: bool = False
