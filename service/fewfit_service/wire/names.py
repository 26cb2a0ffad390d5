"""What a model or an alias may be called, as patterns and in words."""

NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}"
ALIAS = r"[A-Za-z][A-Za-z0-9._-]{0,99}"

_REST = "and have only letters, digits, dots, dashes and underscores, at most 100 in all"
RULES = {
    NAME: f"A name must start with a letter or a digit, {_REST}",
    ALIAS: f"An alias must start with a letter, {_REST}",
}
