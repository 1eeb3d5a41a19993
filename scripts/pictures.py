"""Run the manual's pages that show pictures, and keep those pictures in docs/pictures."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"

matplotlib.rcParams.update({"backend": "agg", "savefig.dpi": 90})
for page in sorted(DOCS.glob("tutorials/*.md")):
    text = page.read_text("utf-8")
    if pictures := re.findall(r'savefig\("([\w-]+\.png)"\)', text):
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
            for name in (name for name in pictures if f"pictures/{name})" in text):
                shutil.copy(name, DOCS / "pictures")
