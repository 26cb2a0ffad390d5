import pytest

from fewfit_service import settings
from fewfit_service.settings import Settings

GIB = 1 << 30


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("0::/\n", {"memory.max": 2 * GIB}, 2 * GIB),
        ("0::/pod/app\n", {"pod/memory.max": GIB, "pod/app/memory.max": "max"}, GIB),
        ("4:memory:/a\n3:cpu:/b\n", {"memory/a/memory.limit_in_bytes": 2 * GIB}, 2 * GIB),
        ("3:cpu:/b\n", {"memory/b/memory.limit_in_bytes": GIB}, None),
        ("0::/\n", {"memory.max": "max"}, None),
    ],
)
def test_the_tightest_limit_over_the_process_counts(tmp_path, own, files, limit):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}".strip() + "\n")
    assert settings.memory_limit(tmp_path, tmp_path / "own") == limit


@pytest.mark.parametrize(
    ("limit", "default"), [(None, 8), (2**63 // GIB, 8), (4, 2), (2, 0.5), (1, 0.125)]
)
def test_the_default_fit_limit_leaves_room_in_the_container(monkeypatch, limit, default):
    monkeypatch.setattr(settings, "memory_limit", lambda: limit and limit * GIB)
    assert Settings().max_fit_bytes == default * GIB
    assert Settings(max_fit_bytes="9GiB").max_fit_bytes == 9 * GIB
