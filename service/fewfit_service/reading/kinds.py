"""From a column's tally to how it is read: as numbers, as labels, or not at all."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fewfit import Notice
from fewfit.features import Dates, Feature
from fewfit.features.cells import FEW, are_rare_codes, mixed_column
from fewfit.features.date_formats import is_date_name
from fewfit.features.moments import to_moment
from fewfit.features.spelling import show, show_all
from fewfit_service.reading.roles import Roles
from fewfit_service.reading.source import Source, is_unnamed
from fewfit_service.reading.survey import Tally
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import Fault, ServiceError
from fewfit_service.wire.reading import Mark

# Text in under 5% of a numeric column's cells is taken for typos.
TYPO_SHARE = 0.05
# A text column with 80% distinct cells is taken for an id or a comment.
UNIQUE_SHARE = 0.8
# C536379 or 85123A, but not a number with its unit, such as 12kg.
_ID = re.compile(r"(?=.*[0-9]{3})(?=.*[A-Z_-])[A-Z0-9_/-]+")
_EITHER_MARK = ("decimal=.", "decimal=,")
_TOO_MANY = "To use it, merge its rare levels or raise FEWFIT_MAX_LEVELS."


@dataclass(frozen=True)
class Verdict:
    kind: Literal["numeric", "categorical", "left_out"]
    notice: Notice | None = None


def choose_features(
    source: Source,
    roles: Roles,
    tallies: Mapping[str, Tally],
    dates: Mapping[str, Dates],
    numbered: Mapping[str, str],
    settings: Settings,
    warnings: list[Notice],
) -> dict[str, Feature]:
    """The columns that become features, without their levels. `warnings` says why others do not."""
    features = {}
    for place in roles.candidates:
        column, name, tally = str(place), source.names[place], tallies[str(place)]
        if column in dates:
            verdict = Verdict("numeric", _guessed_dates(name, dates[column], place == roles.time))
        elif column in numbered:
            verdict = Verdict("numeric")
        else:
            verdict = judge(
                name,
                tally,
                asked_for=place in roles.asked_for,
                categorical=place in roles.categorical
                or (column in source.labelled and place != roles.time),
                max_levels=settings.max_levels,
            )
        if place == roles.time and verdict.kind != "numeric":
            detail = (
                f"`time` needs dates or numbers, but the column {show(name)} holds "
                f"{show_all(tally.examples[:3])}. If those are dates, set `date_format`."
            )
            raise ServiceError(422, "invalid_option", detail)
        if verdict.kind != "left_out":
            exact, date = place in roles.exact, dates.get(column)
            features[column] = Feature(
                name=name,
                type=verdict.kind,
                exact=exact,
                date=date,
                numbered_like=numbered.get(column),
            )
        if verdict.notice:
            warnings.append(verdict.notice)
    if roles.unwanted:
        unwanted = tuple(source.names[place] for place in roles.unwanted)
        message = f"Left out, as the options ask: {show_all(unwanted)}."
        warnings.append(Notice("ignored_columns", message, unwanted))
    if not features:
        message = (
            f"No column is a feature, so a model of {show(source.names[roles.target])} gives each "
            "task its mean, shrunk towards that of all tasks."
        )
        warnings.append(Notice("no_features", message))
    return features


def may_hold_dates(name: str, tally: Tally, format: str | None) -> bool:
    """A quick test from the tally, so that only likely columns get a pass to parse dates."""
    if tally.numbers >= tally.words:
        return bool(tally.numbers) and is_date_name(name)
    return holds_dates(tally) or _has_date(tally, format)


def judge(
    name: str, tally: Tally, *, asked_for: bool, categorical: bool, max_levels: int
) -> Verdict:
    """How to read a candidate for a feature that is not to be read as dates."""
    if tally.nested:
        return _unusable(name, "nested_column", "holds lists, objects or raw bytes", asked_for)
    if not tally.filled:
        if is_unnamed(name) and not asked_for:
            return Verdict("left_out")
        return _unusable(name, "empty_column", "is empty throughout", asked_for)
    if not asked_for and (notice := _reason_to_leave_out(name, tally, max_levels)):
        return Verdict("left_out", notice)
    if categorical or not tally.numbers:
        return Verdict("categorical", _dates_as_levels(name, tally))
    if tally.words > tally.numbers or _is_codes(tally):
        return Verdict("categorical", mixed_column(name))
    return Verdict("numeric")


def _unusable(name: str, code: str, reason: str, asked_for: bool) -> Verdict:
    if asked_for:
        detail = f"The column {show(name)} {reason}, so it cannot be a feature."
        raise ServiceError(422, code, detail, [Fault(column=name, message=reason)])
    return Verdict("left_out", Notice(code, f"The column {show(name)} was left out: it {reason}."))


def _reason_to_leave_out(name: str, tally: Tally, max_levels: int) -> Notice | None:
    """Why a column is probably not meant as a feature."""
    distinct = len(tally.word_hashes)
    if distinct > max_levels:
        distinct = tally.words_new_in_batch
    is_text, remedy = tally.words > tally.numbers, "List it among the `features` to use it."
    options = [f"features={name}"]
    if is_unnamed(name):
        code, reason = "unnamed_column", "has no name, like the row index of pandas or R"
    elif holds_dates(tally) or (is_text and distinct > max_levels and _has_date(tally, None)):
        code, reason = "date_column", "holds dates or times"
        remedy = (
            f"Set `dates=true` to use its trend and seasons, or `time={name}` if it also orders "
            "each task's rows."
        )
        options = ["dates=true", f"time={name}"]
        if not _has_date(tally, None) and is_text:
            options = []
            remedy = "They have no year. Write them in full to use them with `dates=true`."
    elif is_text and distinct >= max(8, UNIQUE_SHARE * tally.words):
        code, reason = "unique_column", "holds text that is different in nearly every row"
        remedy = f"Set `categorical={name}` to use it." if distinct <= max_levels else _TOO_MANY
        options = [f"categorical={name}"] * (distinct <= max_levels)
    elif is_text and distinct > max_levels:
        code, reason = "many_levels", f"has more than {max_levels:,} levels, as ids have"
        remedy = f"Set `groups={name}` to give each level a shrunken effect."
        options = [f"groups={name}"]
    elif not is_text and distinct > FEW and all(map(_ID.fullmatch, tally.examples)):
        code, reason = "id_column", f"mixes numbers with ids such as {show(tally.examples[0])}"
        remedy = f"Set `categorical={name}` to use it."
        options = [f"categorical={name}"]
    else:
        return None
    message = f"The column {show(name)} was left out: it {reason}. {remedy}"
    return Notice(code, message, (name,), tuple(options))


def holds_dates(tally: Tally) -> bool:
    return tally.dates > tally.filled / 2


def _has_date(tally: Tally, format: str | None) -> bool:
    """Whether any of the column's example words is a date."""
    formats = ["dmy", "mdy", *([format] if format else [])]
    return any(to_moment(word, format) for word in tally.examples for format in formats)


def _dates_as_levels(name: str, tally: Tally) -> Notice | None:
    dated = [word for word in tally.examples if ":" not in word and to_moment(word, "dmy")]
    if not (holds_dates(tally) or 2 * len(dated) > len(tally.examples)):
        return None
    message = (
        f"The column {show(name)} holds dates, and each became a level, so no later date can be "
        "scored. Set `dates=true`, without naming it in `categorical`, to use its trend."
    )
    return Notice("dates_as_levels", message, (name,), ("dates=true",))


def _guessed_dates(name: str, dates: Dates, is_time: bool) -> Notice | None:
    """Warns that a numeric column was read as dates only because of its name."""
    counts = {"serial": "a spreadsheet's days", "unix": "seconds", "unix_ms": "milliseconds"}
    if is_time or dates.format not in counts:
        return None
    message = (
        f"The numbers in {show(name)} were read as dates, counted in {counts[dates.format]}. "
        "If they are not dates, rename the column."
    )
    return Notice("numbers_as_dates", message)


def _is_codes(tally: Tally) -> bool:
    """Whether a column of numbers and some text is like 1, 2, 3, 4+, or like 0, 0, 0, a, b."""
    distinct = tally.distinct_numbers + len(tally.word_hashes)
    if not tally.words or distinct > FEW:
        return False
    whole = not (tally.needs.total() or tally.two_ways)
    if whole and tally.open_ended == tally.words:
        return True
    repeats = 2 * distinct <= tally.filled and (whole or tally.words > len(tally.word_hashes))
    if repeats and tally.words >= TYPO_SHARE * tally.filled:
        return True
    if 2 * distinct > tally.filled:
        return False
    is_rare = are_rare_codes(tally.examples, tally.words, len(tally.word_hashes))
    # Without its texts, a column of one number would say nothing.
    return (whole and is_rare) or tally.distinct_numbers == 1


def choose_marks(
    numeric: Sequence[str],
    tallies: Mapping[str, Tally],
    source: Source,
    given: Mark | None,
    *,
    can_warn: bool = True,
) -> tuple[dict[str, Mark], list[Notice]]:
    """The decimal mark of each numeric column, by its own cells or else by the other columns'.

    Without `can_warn`, a column is refused if the others contradict the format's usual mark.
    """
    usual: Mark = "." if source.point_is_decimal else ","
    own = {column: _own_mark(tally, usual) for column, tally in tallies.items()}
    elsewhere = {m for c, m in own.items() if m and tallies[c].numbers > tallies[c].words}
    marks: dict[str, Mark] = {}
    notices = []
    for column in numeric:
        name, tally = source.names[int(column)], tallies[column]
        mark = given or own[column]
        if mark is None and tally.two_ways:
            mark, notice = _settle(name, tally, elsewhere, usual, can_warn)
            notices += notice
        elif not given and mark == "," and "." in elsewhere:
            message = (
                f"The column {show(name)} was read with decimal commas, though others have points. "
                "If 1,2 is a label there, name it in `categorical`; else check `decimal`."
            )
            remedies = (f"categorical={name}", "decimal")
            notices.append(Notice("ambiguous_number", message, (name,), remedies))
        if not given and mark == "," and column in source.pointed:
            fault = Fault(column=name, message="mixes true numbers and text such as 2,5")
            detail = f"The column {show(name)} {fault.message}. Set `decimal` for the text."
            raise ServiceError(422, "ambiguous_number", detail, [fault], remedies=_EITHER_MARK)
        marks[column] = mark or "."
        notices += _units(name, tally)
    return marks, notices


def _own_mark(tally: Tally, usual: Mark) -> Mark | None:
    """The decimal mark that the column's own cells show, or None if they do not settle it.

    A few stray cells do not settle it. One 2,5 among many cells such as 8.507 is more likely a
    typo than a sign that the others are thousands.
    """
    if not tally.needs.total():
        return None
    mark: Mark = "," if tally.needs[","] > tally.needs["."] else "."
    is_stray = tally.needs[mark] < tally.numbers * (TYPO_SHARE if mark == usual else 0.5)
    return None if is_stray and any(mark not in cell for cell in tally.two_ways) else mark


def _settle(
    name: str, tally: Tally, elsewhere: set[Mark], usual: Mark, can_warn: bool
) -> tuple[Mark, list[Notice]]:
    """The mark of a column whose numbers, like 1,234, can be read both ways."""
    example = min(tally.two_ways, key=lambda cell: ("," not in cell, cell))
    points_only = "," not in example
    if points_only and (elsewhere == {"."} or (usual == "." and elsewhere != {","})):
        return ".", []
    cause = f"The column {show(name)} can be read two ways: in {show(example)}, the "
    cause += f"{'point' if points_only else 'comma'} may mark decimals or thousands."
    if len(elsewhere) != 1 or not (can_warn or usual in elsewhere):
        detail = f"{cause} Set `decimal` to '.' or ','."
        fault = Fault(column=name, message=f"{show(example)} can be read two ways")
        raise ServiceError(422, "ambiguous_number", detail, [fault], remedies=_EITHER_MARK)
    (mark,) = elsewhere
    message = f"{cause} It was read with the decimal mark {mark!r} of the other columns; "
    return mark, [
        Notice("ambiguous_number", message + "`decimal` settles it.", (name,), _EITHER_MARK)
    ]


def _units(name: str, tally: Tally) -> list[Notice]:
    notices = []
    if tally.percents:
        share = "" if tally.percents == tally.numbers else "some "
        message = f"The column {show(name)} holds {share}percentages: 12% was read as 0.12."
        notices.append(Notice("percentages", message))
    if len(tally.currencies) > 1:
        signs = show_all(sorted(tally.currencies))
        message = f"The column {show(name)} mixes the currencies {signs}; none was converted."
        notices.append(Notice("mixed_currencies", message))
    return notices
