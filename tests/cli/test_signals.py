import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")

# The command, in a process that sends itself a signal at an audited event.
SCRIPT = """
import os, signal, sys
from napari_fbspca.cli import main

number, event, mark, *arguments = sys.argv[1:]
unsent = [int(number)]
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

def hook(name, details):
    if unsent and name == event and mark in f"{details[0]} {details[1]}":
        os.kill(os.getpid(), unsent.pop())

sys.addaudithook(hook)
sys.exit(main(arguments))
"""


@pytest.mark.parametrize(
    ("ending", "event", "mark"),
    [
        ("SIGINT", "import", "numpy"),
        ("SIGTERM", "import", "argparse"),
        ("SIGINT", "open", ".part r+"),
        ("SIGTERM", "open", ".part r+"),
    ],
)
def test_a_signal_leaves_no_traceback_and_no_file(stack_file, tmp_path, ending, event, mark):
    number, output = getattr(signal, ending), tmp_path / "out.mrcs"
    command = [sys.executable, "-c", SCRIPT, str(number.value), event, mark]
    done = subprocess.run(
        [*command, "denoise", stack_file, "-o", output], capture_output=True, timeout=60
    )
    assert (done.returncode, done.stderr.strip()) == (128 + number, b"fbspca: cancelled.")
    assert list(tmp_path.iterdir()) == [stack_file]
