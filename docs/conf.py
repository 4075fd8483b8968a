"""Sphinx's settings. Each demo becomes a tutorial page: its docstring, then its code."""

import ast
from pathlib import Path

from firedrake.petsc import PETSc

PETSc.Options()["options_left"] = False  # PETSc sees Sphinx's arguments too.

project = "firedrake_vmpt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 2
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px"}

DOCS = Path(__file__).parent
(DOCS / "tutorials").mkdir(exist_ok=True)
for demo in (DOCS.parent / "demos").glob("*.py"):
    module = ast.parse(demo.read_text(encoding="utf-8"))
    title, _, prose = ast.get_docstring(module).partition("\n")
    (DOCS / "tutorials" / f"{demo.stem}.md").write_text(
        f"# {title.rstrip('.')}\n{prose}\n\n![The result](../pictures/{demo.stem}.png)\n\n"
        f"```{{literalinclude}} ../../demos/{demo.name}\n"
        f":lines: {module.body[1].lineno}-\n```\n",
        encoding="utf-8",
    )
