"""Every example and link in README.md and docs/*.md, but for the slow recipes."""

import re

import pytest

from manual import (
    FENCED, FOLLOWED_BY, NOT_RUN, PAGES, PRECEDED_BY, RECIPES, SLOW_RECIPES,
    anchors, blocks_to_run, follow, links, prose, sections,
)
from support import BUILD, ROOT, run

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_the_examples_work_as_shown(page, request, tmp_path):
    assert "```" not in prose(page)
    assert not re.search(r"\n\n {4}", prose(page)), "an indented block would escape this test"
    quick = [text for heading, text in sections(page).items() if heading not in SLOW_RECIPES]
    if examples := blocks_to_run("".join(quick)):
        request.getfixturevalue("daemon")
        follow(page, examples, tmp_path)


def test_every_recipe_is_run_and_its_output_checked():
    for heading, text in sections(RECIPES).items():
        assert not heading or "console" in dict(blocks_to_run(text)), heading


def test_every_exception_is_for_one_block():
    texts = [text for page in PAGES for _, text in FENCED.findall(page.read_text())]
    for start in [*NOT_RUN, *FOLLOWED_BY, *PRECEDED_BY]:
        assert sum(text.startswith(start) for text in texts) == 1, start


def test_every_c_example_runs(daemon):
    sources = list(ROOT.glob("docs/examples/*.c"))
    assert sources
    for source in sources:
        assert run(BUILD / "examples" / source.stem)


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_the_pages_name_only_what_the_headers_have():
    name = re.compile(r"\b(?:hd|HD|npk)_\w*[^\W_]\b")
    headers = "".join(path.read_text() for path in ROOT.glob("client/include/handled/*.h"))
    for page in PAGES:
        assert set(name.findall(page.read_text())) <= set(name.findall(headers)), page
