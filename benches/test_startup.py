"""Starting quiesce costs little more than starting Qiskit."""

import subprocess
import sys

import pytest

from benches.figures import Page, seconds
from benches.timing import best_time

PAGE = Page(__file__, "Start-up")
TIMES = PAGE.table("Times", "The best of five processes.", ["Command", "Time", "`import qiskit`"])
TARGET = 1.2


def python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize(
    "arguments", [("-c", "import quiesce"), ("-m", "quiesce", "--help")], ids=" ".join
)
def test_startup(benchmark, arguments):
    peer = best_time(lambda: python("-c", "import qiskit"), repeats=5)
    benchmark.pedantic(python, arguments, rounds=5, warmup_rounds=1)
    ours = benchmark.stats["min"]
    name = " ".join(arguments[1:])
    TIMES.add(f"`{name}`", seconds(ours), seconds(peer))
    assert ours <= TARGET * peer
