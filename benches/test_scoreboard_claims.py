"""What the lifelike scoreboard has to show. It runs whatever `make scoreboard` has not cached."""

import pytest

from benches.scoreboard import lifelike_report as board
from benches.scoreboard.__main__ import BOARDS, CACHE
from benches.scoreboard.lifelike_peers import WITH_DECOUPLING
from benches.scoreboard.results import Cache, complete
from benches.scoreboard.tools import ONE_COPY

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")


@pytest.fixture(scope="module")
def rows():
    cache, (settings, tools) = Cache(CACHE), BOARDS["lifelike"]
    for setting in settings():
        complete(cache, tools, setting)
    return board.read_rows(cache)


def test_half_the_error_of_runtime_with_decoupling(rows):
    assert board.over_auto(rows, WITH_DECOUPLING) >= 2


def test_a_quarter_of_the_error_of_runtime_with_decoupling(rows):
    assert board.over_auto(rows, WITH_DECOUPLING) >= 4


def test_copies_harm_no_row(rows):
    assert max(row.rmse("auto") / row.rmse(ONE_COPY) for row in rows) <= 1.1


def test_half_the_error_of_the_best_peer(rows):
    assert min(board.over_auto(rows, peer) for peer in board.PEERS) >= 2


@pytest.mark.xfail(reason="the calibration does not tell which method wins, and rows are noisy")
def test_every_row_is_near_our_best_method(rows):
    assert max(row.over_our_best() for row in rows) <= 1.5


def test_coverage_in_all(rows):
    assert 0.92 <= board.coverage(rows, "auto") <= 0.98


def test_coverage_in_every_row(rows):
    assert min(row.covered("auto") for row in rows) >= 0.85
