"""Install quiesce as users do, each way in a clean environment, and run it outside the checkout."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WAYS = ("wheel", "sdist", "git")
BELL = 'OPENQASM 3; include "stdgates.inc"; qubit[2] q; h q[0]; cx q[0], q[1];'
RUN = "run bell.qasm --observable XX --backend fake_torino --shots 1e5 --seed 1 --json"


def requirement(way, folder):
    """What pip is to install."""
    if way == "git":
        return f"git+{ROOT.as_uri()}"
    if way not in WAYS:
        return Path(way).resolve()
    action = ["sdist"] if way == "sdist" else ["build", "--release", "--locked"]
    maturin = [sys.executable, "-m", "maturin", *action, "--out", folder / "dist"]
    subprocess.run(maturin, cwd=ROOT, check=True)
    (package,) = (folder / "dist").iterdir()
    return package


def check(package, folder):
    venv.create(folder / "venv", with_pip=True)
    programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PYO3"))}
    environment["PYTHONUTF8"] = "1"
    if str(package).endswith(".whl"):
        paths = [path for path in os.get_exec_path() if not shutil.which("cargo", path=path)]
        environment["PATH"] = os.pathsep.join(paths)

    def run(program, *arguments):
        command = [programs / program, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(f"{package} failed at: {' '.join(map(str, command))}")
        return done.stdout.decode()

    run("python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", package)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    if not example:
        sys.exit("README.md has no Python example to run.")
    (folder / "example.py").write_text(example[1], "utf-8")
    print(run("python", "example.py"), end="")
    if str(package).endswith(".whl"):
        run("python", "-m", "pip", "install", "--quiet", f"{package}[plot]")
        for page in sorted(ROOT.glob("docs/tutorials/*.md")):
            blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
            (folder / f"{page.stem}.py").write_text("\n".join(blocks), "utf-8")
            run("python", f"{page.stem}.py")
    (folder / "bell.qasm").write_text(BELL)
    (value,) = json.loads(run("quiesce", *RUN.split()))["evs"]
    if abs(value - 1) > 0.05:
        sys.exit(f"{package} gives {value} for XX of a Bell pair, which is 1.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "ways", nargs="*", default=WAYS, help="wheel, sdist, git (the last commit), or a built file"
    )
    with tempfile.TemporaryDirectory() as scratch:
        # The builds share their compiled dependencies, which take minutes.
        os.environ["CARGO_TARGET_DIR"] = str(Path(scratch, "target"))
        for number, way in enumerate(parser.parse_args().ways):
            folder = Path(scratch, str(number))
            folder.mkdir()
            check(requirement(way, folder), folder)
            print(f"{way}: the README's example and `quiesce run` work.", flush=True)


if __name__ == "__main__":
    main()
