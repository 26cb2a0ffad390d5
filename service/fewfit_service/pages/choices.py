"""What the forms hold, and the API's requests that follow from it.

A form starts from a stored request. Options that it has no field for travel in hidden fields, so
they reach the next request unchanged.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import BaseModel, Json

import fewfit
from fewfit.carried import ROLES
from fewfit.features.spelling import fold, make_unique, plain_number, show
from fewfit.pipeline.wide import TIME, VALUE
from fewfit_service.pages.rendering import COLUMN_OPTIONS
from fewfit_service.reading.glance import Glance
from fewfit_service.reading.roles import places_by_name, split_names
from fewfit_service.wire.common import validate
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import InvalidError
from fewfit_service.wire.jobs import EvaluationRequest, FitRequest
from fewfit_service.wire.reading import Missing, ReadOptions

USUAL_METHODS = {
    "flexible": "flexible: curves, yes/no, counts",
    "auto": "auto: linear, and quicker",
}
# The options that the upload form sets with a menu for each column. `features` is not among them,
# since in a request it means "only these, in this order".
_MENU_OPTIONS = tuple(option for option in COLUMN_OPTIONS if option != "features")
# The two fields that make up the parameter `monotone`.
_SIGNS = {"rising": 1, "falling": -1}


class FitChoices(BaseModel):
    """The form that fits.

    Attributes:
        stored: The request that the form started from, without its defaults.
        rising, falling: The columns of `monotone` with 1, and those with -1, between commas.
        drop_params: Whether to leave out the stored `params` that have no field.
        remedy: What warnings advised, as `option=value`.
    """

    stored: Json[dict[str, Any]] = {}
    model: str = ""
    method: str = "flexible"
    family: str = "auto"
    rank: str = "auto"
    log: list[str] = []
    rising: str = ""
    falling: str = ""
    drop_params: bool = False
    include_stored_tasks: bool = False
    remedy: list[str] = []

    @staticmethod
    def of(request: FitRequest) -> "FitChoices":
        stored = request.model_dump(exclude={"dataset"}, exclude_defaults=True)
        stored |= {"method": request.method}
        stored |= {"promote": request.promote} if request.promote else {}
        shown = {name: value for name, value in request if name in FitChoices.model_fields}
        shown |= {"rank": str(request.rank), "family": request.params.get("family", "auto")}
        shown |= _monotone_fields(request.params)
        return FitChoices(**shown).model_copy(update={"stored": stored})

    @property
    def methods(self) -> dict[str, str]:
        return USUAL_METHODS | {name: name for name in fewfit.METHODS if name not in USUAL_METHODS}

    @property
    def kept(self) -> dict[str, Any]:
        """The stored options that the form has no field for."""
        params = self._params()
        kept = {name: v for name, v in self.stored.items() if name not in FitChoices.model_fields}
        return {name: v for name, v in (kept | {"params": params}).items() if v != {}}

    def remedied(self) -> Self:
        fields = self.model_dump(exclude={"stored"})
        for remedy in fields.pop("remedy"):
            option, _, value = remedy.partition("=")
            self._apply(fields, option, value)
        return validate(type(self), fields).model_copy(update={"stored": self.stored})

    def request(self, dataset: str) -> FitRequest:
        fields = self.model_dump(include={"model", "method", "log", "include_stored_tasks"})
        fields["rank"] = int(self.rank[:9]) if self.rank.isdecimal() else self.rank
        fields["params"] = ({} if self.drop_params else self._params()) | self._flexible_params()
        logged = self.stored.get("log")
        if isinstance(logged, list) and self.log == [_one_line(",".join(map(str, logged)))]:
            fields["log"] = logged  # the field is untouched, and a name may hold a comma
        return validate(FitRequest, self.stored | fields | {"dataset": dataset})

    def _params(self) -> dict[str, Any]:
        """The stored ones that have no field. Another method has its own, and inherits none."""
        params = self.stored.get("params")
        if self.stored.get("method") != self.method or not isinstance(params, dict):
            return {}
        return {name: value for name, value in params.items() if name not in ("family", "monotone")}

    def _flexible_params(self) -> dict[str, Any]:
        """Those that have fields."""
        if self.method != "flexible":
            return {}
        stored, typed = self.stored.get("params"), self.model_dump(include=set(_SIGNS))
        names = {
            sign: set(map(str.strip, typed[field].split(","))) - {""}
            for field, sign in _SIGNS.items()
        }
        monotone = {name: sign for sign, own in names.items() for name in sorted(own)}
        if isinstance(stored, dict) and typed == _monotone_fields(stored):
            monotone = stored.get("monotone", {})  # they are untouched, and a name may hold a comma
        elif both := names[1] & names[-1]:
            detail = f"{show(min(both))} cannot both only rise and only fall. Keep it in one field."
            raise InvalidError("invalid_params", detail)
        params = {"family": self.family, "monotone": monotone}
        return {name: value for name, value in params.items() if value not in ("auto", {})}

    def _apply(self, fields: dict[str, Any], option: str, value: str) -> None:
        adds = isinstance(fields.get(option), list)
        if option == "method" and value != self.method:
            fields["rank"] = "auto"
        fields[option] = [*fields[option], value] if adds else value


class EvaluationChoices(BaseModel):
    """The form that starts an evaluation. `shots` has commas between its numbers."""

    methods: list[str] = []
    shots: str = ""
    splits: int = 3
    solver: str | None = None

    def request(self, dataset: str) -> EvaluationRequest:
        shots = [int(n[:9]) if n.isdecimal() else n for n in self.shots.replace(",", " ").split()]
        fields = self.model_dump() | {"kind": "evaluate", "dataset": dataset}
        return validate(EvaluationRequest, fields | {"shots": shots or None})


class Choices(FitChoices, ReadOptions):
    """The form that uploads and fits.

    Attributes:
        column: What to do with single columns, as `ignore=NAME` or another of COLUMN_OPTIONS.
            Two options for one column are joined by a plus: `categorical+exact=NAME`.
        chosen: Whether the form has offered the columns, so that a blank time means none.
        partial: Whether only the start of the file was sent.
    """

    task: list[str] = []
    missing: Missing = "keep"
    dates: bool = True
    column: list[str] = []
    chosen: bool = False
    partial: bool = False

    @classmethod
    def like(cls, dataset: Dataset, fit: FitChoices) -> Self:
        """The choices of the dataset's upload."""
        given = _inferred_options(dataset) if dataset.options is None else dataset.options
        fields = validate(ReadOptions, given).model_dump()
        task = fields["task"] or dataset.task
        fields["task"] = [task] if isinstance(task, str) else task
        fields |= {"target": dataset.target, "time": dataset.time}
        # An option's item may be one name with a comma in it, or several names.
        known = {fold(feature.name) for feature in dataset.features}
        known |= {fold(name) for notice in dataset.warnings for name in notice.columns}
        uses: dict[str, list[str]] = {}
        for option in _MENU_OPTIONS:
            for item in fields.pop(option):
                for name in [item] if fold(item) in known else item.split(","):
                    uses.setdefault(name, []).append(option)
        column = [f"{'+'.join(dict.fromkeys(options))}={name}" for name, options in uses.items()]
        return cls(**fields, column=column, chosen=True).model_copy(update=dict(fit))

    @property
    def uses(self) -> dict[str, str]:
        """The option for each column that has one."""
        pairs = (item.partition("=") for item in self.column)
        return {name: use for use, _, name in pairs if set(use.split("+")) <= set(COLUMN_OPTIONS)}

    @property
    def carried(self) -> dict[str, str]:
        """The role of each column that is a weight, an exposure or trials."""
        return {getattr(self, role): role for role in ROLES if getattr(self, role)}

    def fields(self) -> list[tuple[str, str]]:
        """The options for reading the file, as form fields."""
        given = self.model_dump(exclude=set(FitChoices.model_fields), exclude_defaults=True)
        lists = {name: v if isinstance(v, list) else [v] for name, v in given.items()}
        return [(name, str(value)) for name, values in lists.items() for value in values]

    def for_file(self, file: Glance) -> Self:
        """With only columns that the file has, and guesses for those that are still needed."""
        return self._spelled_as(file.names)._completed(file)

    def _spelled_as(self, names: list[str]) -> Self:
        """With the file's own spelling of each name. A browser rewrites a name's line breaks."""
        spellings = {_one_line(fold(name)): name for name in names} | {n: n for n in names}

        def spelled(name: str) -> str:
            return spellings.get(name) or spellings.get(_one_line(fold(name)), name)

        single = {
            o: spelled(name) for o in ("target", "time", *ROLES) if (name := getattr(self, o))
        }
        lists = {o: list(map(spelled, getattr(self, o))) for o in ("task", "features")}
        places = places_by_name(names)
        lists["features"] = [
            names[p] for item in lists["features"] for p in split_names(item, places)
        ]
        lists["column"] = [f"{use}={spelled(name)}" for name, use in self.uses.items()]
        return self.model_copy(update=single | lists)

    def _completed(self, file: Glance) -> Self:
        places = places_by_name(file.names)
        task = [file.names[place] for item in self.task for place in split_names(item, places)]
        task = list(dict.fromkeys(task))
        if self.wide:
            return self._for_sheet(file, [name for name in task if name not in file.periods])
        # Where periods are most of the columns, the other guesses would be among them.
        is_sheet = 2 * len(file.periods) > len(file.names)
        task = task or (file.sheet_ids if is_sheet else [name for name in [file.task] if name])
        target = self.target if self.target in file.names else file.target
        time = self.time if self.chosen else file.time
        time = time if time in file.names and time not in (*task, target) else None
        free = set(file.names) - {*task, target, time}
        found = {"task": task, "target": target, "time": time, "column": self._for(free, task)}
        return self.model_copy(update=found)

    def _for(self, free: set[str], task: list[str]) -> list[str]:
        """`column`, for the `free` columns. One of the task's can only be a group."""
        uses = self.uses.items()
        return [f"{use}={n}" for n, use in uses if n in free or (use == "groups" and n in task)]

    def _for_sheet(self, file: Glance, task: list[str]) -> Self:
        """In a wide sheet, the time and the target name new columns."""
        task = task or file.sheet_ids
        time, target = make_unique([TIME, VALUE], file.names)
        time = self.time if self.time and self.time not in file.names else time
        target = self.target if self.target and self.target not in file.names else target
        free = set(file.names) - set(task)
        found = {"task": task, "target": target, "time": time, "column": self._for(free, task)}
        return self.model_copy(update=found)

    def options(self, features: Sequence[str] = ()) -> ReadOptions:
        """`features` means "only these", so the caller works it out."""
        fields = self.model_dump(include=set(ReadOptions.model_fields))
        for option in _MENU_OPTIONS:
            named = (name for name, use in self.uses.items() if option in use.split("+"))
            fields[option] = [name for name in named if name not in self.carried]
        taken = {*fields["ignore"], *fields["groups"], *self.carried, *self.task, self.target}
        only = features or [name for name in self.features if name not in taken]
        return validate(ReadOptions, fields | {"features": list(only)})

    def _apply(self, fields: dict[str, Any], option: str, value: str) -> None:
        if option not in COLUMN_OPTIONS:
            super()._apply(fields, option, value)
            return
        fields["column"].append(f"{option}={value}")
        if value == fields["time"]:
            fields["time"] = None


def _monotone_fields(params: Mapping[str, Any]) -> dict[str, str]:
    signs = params.get("monotone")
    signs = signs if isinstance(signs, dict) else {}
    return {
        field: _one_line(",".join(name for name in signs if signs[name] == sign))
        for field, sign in _SIGNS.items()
    }


def _one_line(text: str) -> str:
    return text.replace("\r", "").replace("\n", "")


def _inferred_options(dataset: Dataset) -> dict[str, Any]:
    """The options of a dataset that was stored without them, as far as its columns show them."""
    features = [feature for feature in dataset.features if not feature.role]
    gaps = {feature.name: feature.na_values for feature in features}
    formats = [f.date.format for f in features if f.date]
    has_numbers = [f for f in features if any(plain_number(v) is not None for v in f.levels or ())]
    was_narrowed = any(notice.code == "ignored_columns" for notice in dataset.warnings)
    return {name: v for name, v in dataset.roles().items() if name in ReadOptions.model_fields} | {
        "features": [feature.name for feature in features] if was_narrowed else [],
        "exact": [feature.name for feature in features if feature.exact],
        "categorical": [feature.name for feature in has_numbers],
        "missing": "keep" if any(feature.optional for feature in features) else "drop",
        "dates": any(f.date and f.name != dataset.time for f in features),
        "date_format": next((f for f in formats if f in ("dmy", "mdy") or "%" in f), None),
        "na_values": _gap_codes(gaps | {dataset.target: dataset.target_na_values}),
    }


def _gap_codes(by_column: dict[str, list[str]]) -> list[str]:
    """The option `na_values` that gives these columns these codes."""
    shared = set.intersection(*map(set, by_column.values()))
    own = [f"{name}:{c}" for name, codes in by_column.items() for c in codes if c not in shared]
    return [*sorted(shared), *own][:100]
