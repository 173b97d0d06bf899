"""The manual's Python runs, its links lead somewhere, and it covers the whole interface."""

import doctest
import inspect
import re
import runpy
from operator import attrgetter

import pytest
from matplotlib.image import imread
from support import ROOT

import sparsetr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


# The Python on the command line's page is a model file, which the tests of the commands run.
SOLVING = [page for page in PAGES if blocks(page) and page.name != "command-line.md"]


@pytest.mark.parametrize("page", SOLVING, ids=lambda page: page.name)
def test_python_blocks_run_and_reach_a_solution(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    assert any(isinstance(value, dict) and value.get("success") for value in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_interface_page_names_every_option_field_and_status():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    options = set(inspect.signature(sparsetr.minimize).parameters) - {"x0", "options"}
    result = sparsetr.solve_qp([[1.0]], [1.0])
    names = {*options, *result, *result.history.dtype.names, *sparsetr.Status.__members__}
    assert not {name for name in names if f"`{name}`" not in text}


WITH_EXAMPLES = ["minimize", "solve_qp", "least_squares", "lsq_linear", "check_derivatives", "problems"]


@pytest.mark.parametrize("name", [*WITH_EXAMPLES, "Workspace.inverse_hessian", "adapters.jax.argmin"])
def test_docstring_examples_give_what_they_show(name):
    [example] = doctest.DocTestFinder(recurse=False).find(attrgetter(name)(sparsetr), globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


GALLERY = runpy.run_path(str(ROOT / "docs" / "gallery.py"))


def test_gallery_page_names_every_problem():
    text = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    names = [name for name in sparsetr.problems.names() if not name.endswith(("_u", "_c"))]
    assert not [name for name in names if f"run {name} " not in text and f"`{name}`" not in text]
    assert sum(map(len, GALLERY["families"]().values())) == text.count("sparsetr run ")


@pytest.mark.parametrize("picture", GALLERY["families"]())
def test_gallery_commands_converge_and_give_a_picture_of_the_stored_size(picture, tmp_path):
    GALLERY["draw_family"](GALLERY["families"]()[picture], tmp_path / "drawn.png")
    assert imread(tmp_path / "drawn.png").shape == pytest.approx(imread(ROOT / "docs" / picture).shape, abs=1)
