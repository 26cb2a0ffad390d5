import os
import subprocess
import sys

MODULE = """
from fewfit.kernels.jit import kernel

@kernel
def double(value: int) -> int:
    return 2 * value

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_a_package_that_cannot_be_written_is_cached_at_home_or_else_not_at_all(tmp_path):
    def run(home):
        env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
        command = [sys.executable, "-B", "-c", "import example"]
        return subprocess.check_output(command, cwd=tmp_path, env=env | {"HOME": str(home)}).split()

    (tmp_path / "example.py").write_text(MODULE)
    # A file in a folder's place stops even root from writing there.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    assert [run(tmp_path), run(tmp_path)] == [[b"42", b"0"], [b"42", b"1"]]
    assert run(blocked) == [b"42", b"0"]
