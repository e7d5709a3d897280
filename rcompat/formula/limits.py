"""Sizes past which a formula is refused, all far above real use."""

MAX_LENGTH = 50_000
MAX_DEPTH = 50
MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
#: Pairs of terms that crossing may try in one formula, duplicates included.
MAX_CROSSINGS = 1_000_000
#: Values that `a:b`, `seq` or `cut` may generate.
MAX_SEQUENCE = 1_000_000
#: The degree of `poly` and `bs`, and of the contrasts of an ordered factor.
MAX_DEGREE = 50
