import subprocess
import sys

STOPPED_IN_A_FINALISER = """
import signal
from fewfit_service.processes import exit_if_asked, exit_on_stop_signal

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

exit_on_stop_signal()
exit_if_asked()
Garbage()
print("dropped")
exit_if_asked()
print("serving")
"""


def test_a_stop_signal_is_not_lost_inside_a_finaliser():
    run = subprocess.run([sys.executable, "-c", STOPPED_IN_A_FINALISER], capture_output=True)
    assert (run.returncode, run.stdout) == (0, b"dropped\n")
