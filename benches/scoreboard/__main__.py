"""Run what the cache lacks, then write the scoreboard's tables. Stop it at any time to resume."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benches import figures
from benches.scoreboard import cases, lifelike_report, report
from benches.scoreboard.results import Cache, complete
from benches.scoreboard.tools import FOLDING_AND_LAYOUTS, PEERS, ROOT, peer_versions

ALL_PEERS = tuple(dict.fromkeys(PEERS + lifelike_report.PEERS))
ALL_OURS = lifelike_report.OURS
GROUPS = {"ours": ALL_OURS, "peers": ALL_PEERS}
CACHE = os.environ.get("SCOREBOARD_CACHE", ROOT / ".benchmarks/scoreboard")
PAGE = figures.FOLDER / "scoreboard.md"
BOARDS = {
    "lifelike": (lifelike_report.settings, ALL_OURS + lifelike_report.PEERS),
    "gates": (cases.settings, FOLDING_AND_LAYOUTS + PEERS),
}


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benches.scoreboard", description=__doc__)
    parser.add_argument(
        "--cache",
        default=CACHE,
        help="the folder for results (default: $SCOREBOARD_CACHE, or .benchmarks/scoreboard)",
    )
    parser.add_argument(
        "--tools",
        nargs="*",
        choices=[*GROUPS, *ALL_OURS, *ALL_PEERS],
        default=list(GROUPS),
        metavar="NAME",
        help="run only these, and take the rest from the cache: %(choices)s",
    )
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    parser.add_argument(
        "--noise", choices=BOARDS, help="run only this board, and keep the other's tables"
    )
    parser.add_argument(
        "--partial", action="store_true", help="leave a dash for lifelike results that are missing"
    )
    parser.add_argument("--page", default=PAGE, help="what to write")
    return parser.parse_args()


def section(name, cache):
    """A board's part of the page: from the `cache`, or else as it was last written."""
    board = {"lifelike": lifelike_report, "gates": report}[name]
    if cache:
        return board.page(board.read_rows(cache))
    earlier = PAGE.read_text("utf-8").split("\n## ")[1:]
    return "## " + earlier[list(BOARDS).index(name)].strip()


def main():
    arguments = parse_arguments()
    cache = Cache(arguments.cache)
    chosen = [tool for name in arguments.tools for tool in GROUPS.get(name, [name])]
    boards = [name for name in BOARDS if arguments.noise in (None, name)]
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for settings, tools in map(BOARDS.get, boards):
            own = [tool for tool in chosen if tool in tools]
            list(pool.map(partial(complete, cache, own), settings()))

    def tools_failing(test):
        pairs = (
            (t, s) for settings, tools in map(BOARDS.get, boards) for s in settings() for t in tools
        )
        return ", ".join(dict.fromkeys(tool for tool, s in pairs if not test(tool, s)))

    missing = tools_failing(cache.get)
    if missing and not (arguments.partial and arguments.noise == "lifelike"):
        sys.exit(f"The tables still need: {missing}. Run those with --tools.")
    if stale := tools_failing(cache.is_current):
        print(f"These results come from earlier code: {stale}.", file=sys.stderr)
    versions = ", ".join(f"{name} {release}" for name, release in peer_versions().items())
    origin = f"""Written by `make scoreboard`, under [these rules](../scoreboard.md), on
        {figures.machine()}. Peers: {versions}. No quantum computer was used."""
    sections = [section(name, cache if name in boards else None) for name in BOARDS]
    with open(arguments.page, "w", encoding="utf-8") as page:
        print("# Scoreboard", figures.paragraph(origin), *sections, sep="\n\n", file=page)
    print(f"Wrote {arguments.page}.")


if __name__ == "__main__":
    main()
