"""The column that a pipeline predicts: a number, perhaps logged, or one of two words."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.features.cells import as_label, as_numbers, refuse_log
from fewfit.features.spelling import (
    fold,
    level_key,
    plain_number,
    refuse_cell,
    show,
    show_all,
    spell,
)
from fewfit.model.family import GAUSSIAN, LOG_GAUSSIAN, Family

_YES = frozenset(
    ("1", "true", "t", "yes", "y", "ja", "j", "oui", "si", "sí", "sim", "wahr", "vrai")
)
_NO = frozenset(("0", "false", "f", "no", "n", "nein", "nee", "non", "não", "falsch", "faux"))
# Words for the outcome that people count, and ways to say that it did not happen.
_EVENT = re.compile(
    r"churn|left|die[sd]|dead|death|default|fraud|spam|succe|pass|w[io]n$|sold|bought|purchas"
    r"|convert|click|accept|approv|pos|present|high|on$|malignant|sick|late$"
)
_NEGATION = re.compile(r"(?:not?|non|never|did ?n[o']t)[-_ ]|(?:un|non|in)(?=[a-z]{4})|neg")


def order_answers(words: Sequence[str], positive: str | None, target: str) -> list[str] | None:
    """The word for 0 and the word for 1, among a target's distinct words; None unless it has two.

    The order never depends on how common each is, so that next month's table agrees.
    """
    meanings = {_meaning(word): word for word in reversed(words)}
    if len(meanings) != 2:
        return None
    if positive is None:
        return sorted(meanings.values(), key=_rank)
    if _meaning(positive) not in meanings:
        message = (
            f"`positive` is {show(positive)}, but the target {show(target)} "
            f"holds {show_all(sorted(meanings.values()))}."
        )
        raise InputError(message, "invalid_option")
    return sorted(meanings.values(), key=lambda word: _meaning(word) == _meaning(positive))


def is_obvious(levels: Sequence[str]) -> bool:
    """Whether the words are a no and a yes."""
    return [_meaning(word) for word in levels] == [False, True]


def to_answer(text: str, levels: Sequence[str]) -> float | None:
    """0 or 1 for a target's own words, and for any plain no or yes. Else None."""
    meaning, own = _meaning(text), [_meaning(word) for word in levels]
    if level_key(text) in ("0", "1") and level_key(text) not in map(level_key, levels):
        return float(level_key(text))
    if meaning in own:
        return float(own.index(meaning))
    # A lone letter could be another word's initial, as F is beside M.
    return float(meaning) if isinstance(meaning, bool) and len(text.strip()) > 1 else None


def _meaning(word: str) -> bool | str:
    key = level_key(word)
    return key in _YES or (key not in _NO and key)


def _rank(word: str) -> tuple[int, str]:
    meaning = _meaning(word)
    if isinstance(meaning, bool):
        return (2 if meaning else -2), ""
    return (-1 if _NEGATION.match(meaning) else int(bool(_EVENT.match(meaning)))), meaning


@dataclass(frozen=True)
class Target:
    """A column's name, and the family that links its values to the model's scale.

    A target of two words has them in `levels`: the one that counts as 0, then the one for 1.
    `na_values` are spellings of a gap, which no target may be.
    """

    name: str
    family: Family
    levels: Sequence[str] = ()
    na_values: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        name: str,
        log: Sequence[str],
        levels: Sequence[str] = (),
        na_values: Sequence[str] = (),
    ) -> Self:
        """The target of a table whose columns in `log` are logged."""
        return cls(name, LOG_GAUSSIAN if name in log else GAUSSIAN, tuple(levels), tuple(na_values))

    def encode(self, y: Any) -> Floats:
        """(n,) a list, an array or a frame's column of targets, on the model's scale."""
        if not isinstance(y, list | tuple) and len(getattr(y, "shape", ())) != 1:
            raise InputError(f"`y` is an array of numbers, not {show(y)}.", "invalid_value")
        values = np.ascontiguousarray(self.values(y))
        # The values are finite, which is all that a Gaussian target asks.
        if self.family is not GAUSSIAN and not self.family.valid(values).all():
            raise refuse_log(values, self.name)
        return self.family.to_link(values)

    def values(self, y: Any) -> Floats:
        """(n,) the targets as numbers, on their own scale."""
        if self.levels:
            return self._answers(y)
        values = as_numbers(y, self.name)
        codes = [code for code in map(plain_number, self.na_values) if code is not None]
        if codes and (gaps := np.isin(values, codes)).any():
            index = int(gaps.argmax())
            message = f"{values[index]:g} is one of the `na_values`. Leave that row out"
            raise refuse_cell("missing_value", index, self.name, message)
        return values

    def plain(self, y: Any) -> list[float | str]:
        """The targets for storing. Words stay words, since a later table may order them anew."""
        values = self.values(y).tolist()
        return [self.levels[int(value)] for value in values] if self.levels else list(values)

    def decode(self, eta: Floats) -> Floats:
        """(n,) the model's predictions, on the target's own scale."""
        return self._finite(self.family.from_link(eta), eta)

    def decode_interval(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """(n,) the model's bounds, on the target's own scale."""
        bounds = self.family.interval(lower, upper)
        self._finite(bounds[1], upper)
        return bounds

    def _answers(self, y: Any) -> Floats:
        cells = y if isinstance(y, list | tuple | np.ndarray) else y.to_numpy()
        if getattr(cells, "dtype", None) == np.float64 and np.isin(cells, (0, 1)).all():
            return np.asarray(cells)
        known: dict[str, float | None] = {}
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            text = spell(as_label(cell, index, self.name))
            if text not in known:
                known[text] = to_answer(text, self.levels)
            if (value := known[text]) is None:
                message = f"{show(cell)} is none of {show_all(self.levels)}, 0, 1, false and true"
                raise refuse_cell("invalid_value", index, self.name, message)
            values[index] = value
        return values

    def _finite(self, values: Floats, eta: Floats) -> Floats:
        # The model has checked its own values, so only a link that changes them can overflow.
        if values is not eta and not np.isfinite(values).all():
            message = (
                f"A prediction of {show(self.name)} overflows when its log is undone: "
                "some feature is far outside what the model was trained on."
            )
            raise InputError(message, "invalid_value")
        return values


def log_as_link(
    method: str, target: str, log: Sequence[str], params: Mapping[str, Any] | None
) -> tuple[list[str], dict[str, Any]]:
    """A fit's `log` and `params`. For `flexible`, a log of the target becomes its link.

    It then takes zeros too, and predicts the mean, where undoing a log would give the median.
    """
    log, params = [log] if isinstance(log, str) else list(log), dict(params or {})
    features = [name for name in log if fold(str(name)) != fold(str(target))]
    if method != "flexible" or features == log:
        return log, params
    return features, {"link": "log"} | params
