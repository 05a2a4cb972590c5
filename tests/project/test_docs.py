"""Every link within the docs leads somewhere."""

import re

from benchmarks.tables import ROOT, pages

LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_lead_to_a_file_and_a_heading():
    links = [
        (page.parent / name if name else page, anchor)
        for page in pages(ROOT)
        for name, anchor in LINK.findall(page.read_text(encoding="utf-8"))
    ]
    broken = [
        (target, anchor)
        for target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert links and not broken
