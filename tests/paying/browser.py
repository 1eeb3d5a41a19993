"""A page as headless Chromium shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

# Chromium prints this page once its frame has loaded, so nothing here depends on the clock.
READER = """<!DOCTYPE html><meta charset="utf-8"><pre id="seen"></pre>
<script>
function read(page) {
  const box = (element) => element.getBoundingClientRect().toJSON();
  const band = (element) => ({
    ...box(element),
    fill: page.defaultView.getComputedStyle(element).fill,
    ys: Array.from(element.points, (point) => point.y),
  });
  const seen = {
    text: page.body.innerText,
    height: page.body.scrollHeight,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    bands: Array.from(page.querySelectorAll(".band"), band),
    tags: Array.from(page.querySelectorAll("*"), (element) => element.localName),
  };
  page.querySelectorAll("summary").forEach((summary) => summary.click());
  seen.opened_text = page.body.innerText;
  document.getElementById("seen").textContent = JSON.stringify(seen);
}
</script>
<iframe src="PAGE" width="1000" height="800" onload="read(this.contentDocument)"></iframe>
"""
FLAGS = [
    "--headless",
    "--no-sandbox",  # which root and most containers lack; the page is our own
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--allow-file-access-from-files",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


def seen_in_browser(page):
    """What a reader sees in a window of 1000 by 800, and the text once every fold is opened."""
    chromium = shutil.which("chromium")
    if not chromium:
        assert not os.environ.get("REQUIRE_CHROMIUM"), "REQUIRE_CHROMIUM is set, but it is missing."
        pytest.skip("Chromium is not installed.")
    reader = page.with_name("reader.html")
    reader.write_text(READER.replace("PAGE", page.name), "utf-8")
    profile = page.with_name("profile")
    done = subprocess.run(
        [chromium, *FLAGS, f"--user-data-dir={profile}", "--dump-dom", reader.as_uri()],
        env={**os.environ, "XDG_CONFIG_HOME": str(profile), "XDG_CACHE_HOME": str(profile)},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    found = re.search(r'<pre id="seen">(.+)</pre>', done.stdout)
    assert found, f"Chromium did not read the page:\n{done.stderr}"
    return json.loads(html.unescape(found[1]))
