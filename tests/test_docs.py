# SPDX-License-Identifier: GPL-3.0-or-later
"""The manual's links, and the code of its page for researchers. OFDMSYNC_PICTURES names a folder for its pictures."""

import os
import re
import shlex
import shutil
import sys

import pytest
from harness import PROGRAM, ROOT, succeed

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")([\w./#-]+)[)"]', page.read_text()):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists() and (not anchor or anchor in anchors(path)), target


@pytest.mark.long
def test_the_researchers_page_runs(tmp_path):
    text = (ROOT / "docs/research.md").read_text()
    estimator, *steps = re.findall(r"```python\n(.*?)```", text, re.S)
    (tmp_path / "mine.py").write_text(estimator)
    check = (
        "mse = {row['method']: row['cfo_mse'] for row in study.rows if row['snr_db'] == 30}\n"
        "assert mse['kim'] < mse['line_fit'] < 30 * mse['kim'], mse"
    )
    succeed(sys.executable, "-c", "\n".join([*steps, check]), cwd=tmp_path, timeout=300)
    for name in re.findall(r"images/(research_\w+.png)", text):
        assert (tmp_path / name).is_file()
        if folder := os.environ.get("OFDMSYNC_PICTURES"):
            shutil.copy(tmp_path / name, folder)
    for line in re.findall(r"(?m)^\./gr-ofdmsync (.*)", text):
        succeed(*PROGRAM, *shlex.split(line), cwd=tmp_path, timeout=300)
    assert all("line_fit" in (tmp_path / name / "mse.csv").read_text() for name in ("results", "air"))
