"""The manual: its code runs, its links lead somewhere, and it agrees with the package."""

import ast
import re
import shutil
from pathlib import Path

import pytest

import qpjax as qp
from qpjax._solver.kinds import KINDS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def code(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["qp"] is qp


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", text(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_reference_has_every_public_name():
    reference = text(ROOT / "docs" / "reference.md")
    assert [name for name in qp.__all__ if f"`{name}" not in reference] == []


def test_imports_run_one_way():
    rows = re.findall(r"^\| (`.*?) \|", text(ROOT / "docs" / "architecture.md").split("\n## ")[0], re.MULTILINE)
    level = {part: index for index, row in enumerate(rows) for part in re.findall(r"`(\w+)`", row)}
    for path in (ROOT / "qpjax").rglob("*.py"):
        part = path.relative_to(ROOT / "qpjax").parts[0].removesuffix(".py")
        tree = ast.parse(text(path))
        nodes = tree.body if part == "_problem" else ast.walk(tree)  # whose methods for files call _io
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        for used in {module.split(".")[1] for module in modules if module.startswith("qpjax.")}:
            assert part == "__init__" or level[used] <= level[part], f"{path.name} imports {used}"


def test_no_module_imports_another_ones_private_name():
    for path in (ROOT / "qpjax").rglob("*.py"):
        imports = [node for node in ast.walk(ast.parse(text(path))) if isinstance(node, ast.ImportFrom)]
        assert [name.name for node in imports for name in node.names if re.match("_[^_]", name.name)] == [], path.name


def test_only_one_list_knows_the_kinds_of_section():
    folders = (ROOT / "qpjax" / "_sections").iterdir()
    kinds = {folder.name for folder in folders if (folder / "choose.py").exists()}
    assert len(kinds) == len(KINDS)
    for path in (ROOT / "qpjax").rglob("*.py"):
        named = set(re.findall(r"qpjax\._sections(?:\.| import )(\w+)", text(path))) & kinds
        assert named <= set(path.parts) or path.match("_solver/kinds.py"), f"{path.name} knows {named}"
