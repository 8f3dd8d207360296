"""The report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import bayes_rs as brs
from tests.cases import fitted, uses

pytestmark = pytest.mark.long
BROWSER = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
MEASURE = """
const page = this.contentDocument, table = page.querySelector('table.sortable');
const column = () => Array.from(table.tBodies[0].rows, row => Number(row.cells[1].dataset.value));
const sorted = [0, 1].map(() => { table.tHead.rows[0].cells[1].click(); return column(); });
const box = table.closest('section').querySelector('input'), rows = [...table.tBodies[0].rows];
box.value = rows[0].cells[0].textContent.toUpperCase();
box.dispatchEvent(new Event('input'));
document.body.textContent = JSON.stringify({
  searched: [rows[0].hidden, rows.some(row => row.hidden)],
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  scrolling: Array.from(page.querySelectorAll('.scroll'), e => e.scrollWidth - e.clientWidth),
  images: Array.from(page.images, image => image.naturalWidth),
  title: page.querySelector('h1').innerText,
  sorted,
});
"""


def seen_in(page, width, folder):
    """A headless window cannot be as narrow as a phone, but a frame can."""
    frame = folder / "frame.html"
    frame.write_text(
        f'<meta charset="utf-8"><body><iframe width="{width}" onload="{html.escape(MEASURE)}" '
        f'srcdoc="{html.escape(page)}"></iframe></body>',
        "utf-8",
    )
    options = ["--headless", "--dump-dom", f"--user-data-dir={folder / 'profile'}", *OFFLINE]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # its sandbox does not start as root
        options.append("--no-sandbox")
    done = subprocess.run(
        [BROWSER, *options, frame.as_uri()], capture_output=True, check=True, text=True, timeout=120
    )
    return json.loads(html.unescape(re.search(r"<body>(\{.*\})", done.stdout)[1]))


@uses("count_regression")
@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on PATH")
def test_the_report_fits_a_phone_and_a_desktop_and_sorts_its_tables(tmp_path):
    title = "<b>Risk</b> & <script>more</script>"
    path = brs.report(fitted("count_regression"), tmp_path / "report.html", title=title)
    phone, desktop = (seen_in(path.read_text("utf-8"), width, tmp_path) for width in (360, 1024))
    assert phone["overflow"] == 0 and phone["title"] == title
    assert len(phone["images"]) > 3 and min(phone["images"]) > 500
    assert set(desktop["scrolling"]) == {0}
    assert desktop["searched"] == [False, True]
    up, down = desktop["sorted"]
    assert up == sorted(up) == down[::-1] and up[0] < up[-1]
