import json

import numpy as np
import pytest

from fewfit_service import serialising

TEXTS = ["", "a,b", '"', "\\", '\\"', "]", "{[", ":", "é,😀", "\\\\", " " * 30]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(serialising, "PIECE_BYTES", 12)
    monkeypatch.setattr(serialising, "PIECE_NUMBERS", 3)


def document(rng, depth=3):
    size, kind = rng.integers(5), rng.integers(0 if depth == 3 else -2, 2 if depth else 0)
    if kind == 0:
        return [document(rng, depth - 1) for _ in range(size)]
    if kind == 1:
        return {TEXTS[rng.integers(len(TEXTS))]: document(rng, depth - 1) for _ in range(size)}
    return TEXTS[rng.integers(len(TEXTS))] if kind == -1 else [1, -2.5e-9, None][size % 3]


def outcome(parse, text):
    try:
        return [parse(text)]
    except ValueError:
        return None


def test_parsing_in_pieces_agrees_with_parsing_whole_on_good_and_damaged_text():
    rng, n_refused = np.random.default_rng(0), 0
    for _ in range(400):
        indent = [None, 0, 9][rng.integers(3)]
        text = json.dumps(document(rng), indent=indent, ensure_ascii=False)
        assert serialising.from_json(text) == json.loads(text)
        for _ in range(5):
            at, mark = rng.integers(len(text)), ["", *',:"[]{}\\', " " * 20][rng.integers(10)]
            damaged = text[:at] + mark + text[at + rng.integers(2) :]
            expected = outcome(json.loads, damaged)
            assert outcome(serialising.from_json, damaged) == expected, damaged
            n_refused += expected is None
    assert n_refused > 500


def test_blanks_alone_are_an_empty_container():
    assert serialising.from_json('{"x": [' + " " * 40 + "]}") == {"x": []}


@pytest.mark.parametrize("n", [0, 3, 4, 10])
def test_an_array_written_in_pieces_is_the_same_text(n):
    values = np.arange(n) / 7
    assert serialising.to_json([serialising.in_pieces(values)]) == serialising.to_json([values])
