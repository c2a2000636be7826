"""The docs, the notebooks, and the promises that the package makes."""

import inspect
import os
import re
import shlex
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import pyro_jackknife as pj
from pyro_jackknife.cli import main
from pyro_jackknife.cli.flags import _parser

from .common import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PINNED = ROOT / "tests" / "public_api.txt"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name
)
def test_every_code_block_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "pyro_jackknife").symlink_to(ROOT / "pyro_jackknife")
    monkeypatch.chdir(tmp_path)
    printed, names = "", {"__name__": "docs"}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        if language == "output":
            assert_alike(printed, code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                run_command(*shlex.split(line, comments=True))
        printed = capsys.readouterr().out


def run_command(command, *words):
    if command == "make":  # these would start the tests again, so they are only resolved
        subprocess.run(["make", "-n", *words], cwd=ROOT, check=True, capture_output=True)
    else:
        assert command == "pyro-jackknife" and main(words) == 0


def assert_alike(printed, shown):
    """The same words, and numbers within the last digits, which differ between processors."""
    number = re.compile(r"-?\d[\d.]*(?<!\.)(?:e[-+]\d+)?")
    assert number.sub("#", printed).split() == number.sub("#", shown).split()
    found, right = (list(map(float, number.findall(text))) for text in (printed, shown))
    assert found == pytest.approx(right, rel=0.02)


def test_every_public_name_and_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    members = [name for name in dir(pj.Result) if name[0] != "_"]
    flags = re.findall(r"(?m)^  (--[a-z-]+)", _parser()._actions[-1].choices["fit"].format_help())
    names = [*pj.__all__, *pj.models.__all__, *pj.datasets.__all__, *members, *flags]
    assert len(flags) > 30
    assert not [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", manual)]


def test_the_notebooks_links_lead_somewhere():
    """`make docs` checks those of the pages."""
    books = [nbformat.read(path, 4) for path in (ROOT / "tutorials").glob("*.ipynb")]
    text = "".join(v.source for book in books for v in book.cells if v.cell_type == "markdown")
    targets = re.findall(r"\]\(([^)#]+)", text)
    assert targets and all((ROOT / "tutorials" / target).exists() for target in targets)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_tutorial_runs_and_is_stored_with_its_figures(path, monkeypatch):
    monkeypatch.setenv("TUTORIAL_SHORT", "1")
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    book = nbformat.read(path, 4)
    assert any(
        "image/png" in output.get("data", ())
        for cell in book.cells
        for output in cell.get("outputs", ())
    )
    NotebookClient(book, timeout=900).execute()


def test_importing_is_light_and_changes_nothing():
    code = """
import logging, sys, warnings, pyro, torch
def snapshot():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
            list(warnings.filters), list(logging.root.handlers), pyro.settings.get())
before = snapshot()
import pyro_jackknife
assert snapshot() == before
assert not {"matplotlib", "pandas", "dask", "distributed"} & sys.modules.keys()
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    fit = pj.JackknifeFilter(pj.models.LocalLevel()).run(pj.datasets.nile().y)
    assert "<table" in fit._repr_html_()
    with pytest.raises(ImportError, match=r"pip install .pyro-jackknife\[arviz\]"):
        fit.to_arviz()


def _signature(name, value):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return name + re.sub(
        r"functools\.partial\(.*?>[^)]*\)|<[^>]*>", "...", str(inspect.Signature(bare))
    )


def public_api():
    for module in (pj, pj.models, pj.datasets):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield name
                continue
            yield (
                name
                if value in (pj.Result, pj.State, pj.FilterDistribution)
                else _signature(name, value)
            )
            ours = [
                base
                for base in getattr(value, "__mro__", ())
                if base.__module__.startswith("pyro_jackknife")
            ]
            for key in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
                member = inspect.getattr_static(value, key)
                if inspect.isfunction(member):
                    yield _signature(f"{name}.{key}", member)
                elif isinstance(member, property):
                    yield f"{name}.{key}"


def test_public_names_and_signatures_are_pinned():
    """So that a change is deliberate. One that breaks a program needs a step in CHANGELOG.md."""
    assert list(public_api()) == PINNED.read_text().splitlines()
