"""The report in a real browser."""

import html
import json
import re
import shutil
import subprocess

import pytest

import bayes_rs as brs
from tests.cases import fitted, uses

BROWSER = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
MEASURE = """
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  images: Array.from(page.images, image => image.naturalWidth),
  title: page.querySelector('h1').innerText,
});
"""


@uses("smeed")
@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on PATH")
def test_the_report_fits_a_phone_and_shows_its_plots(tmp_path):
    title = "<b>Risk</b> & <script>more</script>"
    page = brs.report(fitted("smeed"), tmp_path / "report.html", title=title).read_text("utf-8")
    # A headless window cannot be as narrow as a phone, but a frame can.
    frame = tmp_path / "frame.html"
    frame.write_text(
        f'<meta charset="utf-8"><body><iframe width="360" onload="{MEASURE}" '
        f'srcdoc="{html.escape(page)}"></iframe></body>',
        "utf-8",
    )
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    done = subprocess.run(
        [BROWSER, *options, f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()],
        capture_output=True,
        check=True,
        text=True,
        timeout=120,
    )
    seen = json.loads(html.unescape(re.search(r"<body>(\{.*\})", done.stdout)[1]))
    assert seen["overflow"] == 0 and seen["title"] == title
    assert len(seen["images"]) > 3 and min(seen["images"]) > 500
