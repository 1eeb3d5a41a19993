"""Run the papers' experiments, and write their page and pictures. Stop it at any time to resume."""

import argparse
import re
import warnings
from importlib import import_module
from pathlib import Path

import quiesce as qs
from benches.figures import FOLDER, machine, markdown, paragraph
from papers.shared import memory

PAPERS = ("ff_zne", "clp_zne", "vns", "guess")


def chapter(name, quick, folder):
    script = import_module(f"papers.{name}")
    title, _, source = script.__doc__.partition(": ")
    print(title, flush=True)
    yield from (f"## {title}", paragraph(source))
    for section in script.sections(quick):
        yield from (f"### {section.title}", paragraph(section.text))
        if section.table:
            yield markdown(section.table[0], section.table[1:])
        if section.figure:
            label = "-".join(re.findall(r"\w+", section.title.partition(":")[0].lower()))
            picture = f"papers/{name.replace('_', '-')}-{label}.png"
            section.figure.savefig(folder / picture, dpi=90)
            yield f"![{section.title}]({picture})"


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m papers", description=__doc__)
    parser.add_argument("--only", choices=PAPERS, nargs="+", default=PAPERS, help="these papers")
    parser.add_argument("--quick", action="store_true", help="small circuits, and few of them")
    parser.add_argument("--fresh", action="store_true", help="forget the cached results")
    parser.add_argument("--folder", type=Path, help="where to write; docs/measured for a whole run")
    options = parser.parse_args(arguments)
    whole = not options.quick and set(options.only) == set(PAPERS)
    folder = options.folder or (FOLDER if whole else Path(memory.location))
    if options.fresh:
        memory.clear(warn=False)
    (folder / "papers").mkdir(parents=True, exist_ok=True)
    origin = f"""Written by `make papers`, from one script for each paper in `papers/`, on
        {machine()}. Ours are simulations: "plain" has the noise of gates and readout, and
        "lifelike" adds [idle decay, ZZ and crosstalk](../simulator.md#lifelike-noise)."""
    parts = ["# The four papers", paragraph(origin)]
    with warnings.catch_warnings():  # the papers' settings are often ones that quiesce warns of
        warnings.simplefilter("ignore", qs.QuiesceWarning)
        for name in options.only:
            parts += chapter(name, options.quick, folder)
    (folder / "papers.md").write_text("\n\n".join(parts) + "\n", "utf-8")
    print(f"Wrote {folder / 'papers.md'}.")


if __name__ == "__main__":
    main()
