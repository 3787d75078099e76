"""The manual's examples and the notebooks run, and the layers stay in order."""

import ast
import inspect
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import pandapower_risk as ppr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "cases" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "errors labels arrays progress processes probability",
    "lp",
    "settings grid",
    "cvar",
    "recourse",
    "wind",
    "model",
    "interior",
    "solve",
    "diagnosis ac",
    "hookspecs checks",
    "registry results",
    "reserve",
    "io synthetic",
    "studies",
    "backtesting",
    "batch replay cases",
    "report",
    "builtin plotting cli",
    "__init__ __main__",
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    # The site's build checks the anchors.
    links = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_its_output_and_runs(path, tmp_path, request):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if any("RTS_GMLC_DIR" in cell.source for cell in notebook.cells):
        request.getfixturevalue("rts_folder")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_bundled_cases_run(capsys):
    runpy.run_path(str(ROOT / "cases" / "run_all.py"))
    assert capsys.readouterr().out.count("optimal to a gap") == 7


def test_public_functions_document_every_parameter():
    public = [getattr(module, name) for module in (ppr, ppr.plotting, ppr.cases) for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        for name in inspect.signature(function).parameters:
            assert re.search(rf"(?m)^([\w*]+, )*\**{name}\b", inspect.getdoc(function)), (
                function.__name__,
                name,
            )


def test_imports_go_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    package = Path(ppr.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in (
                    [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                ):
                    assert rank[target] <= rank[parts[0]], (path, target)
