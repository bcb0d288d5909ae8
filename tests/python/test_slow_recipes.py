"""The recipes that test_manual.py leaves out."""

import pytest

from manual import RECIPES, SLOW_RECIPES, blocks_to_run, follow, sections


@pytest.mark.parametrize("heading", SLOW_RECIPES)
def test_the_recipe_works_as_shown(heading, daemon, tmp_path):
    follow(RECIPES, blocks_to_run(sections(RECIPES)[heading]), tmp_path)
