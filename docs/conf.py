"""The manual as a site: `python run.py docs`.

The pages are plain Markdown, so what only the site needs is added here: its contents, which follow the README's
table of pages, and the API reference.
"""

import re
from pathlib import Path

import pandapower_risk

ROOT = Path(__file__).parents[1]

project = "pandapower-risk"
release = pandapower_risk.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "cases/README.md", "tutorials/*.ipynb"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
# The tests run the notebooks. The site shows the output that is saved with them.
nb_execution_mode = "off"
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_title = project
html_show_copyright = html_show_sourcelink = False
# A browser would not fetch the excerpts for a site that is opened from its files.
html_show_search_summary = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def contents() -> str:
    pages = re.findall(r"(?m)^\| \[.*?\]\((\S+?)\.md\)", (ROOT / "README.md").read_text(encoding="utf-8"))
    sections = {
        "Start": ["Install and run </README>"],
        "Tutorials": [
            f"/tutorials/{path.stem}"
            for path in sorted(ROOT.glob("tutorials/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
        ],
        "Manual": [f"/{page}" for page in pages if page != root_doc],
    }
    return "".join(
        "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])
        for caption, entries in sections.items()
    )


def reference() -> str:
    hooks = ", ".join(name for name in vars(pandapower_risk.hookspecs) if name.startswith("risk_"))
    members = {
        **dict.fromkeys(("pandapower_risk", "pandapower_risk.plotting", "pandapower_risk.cases"), ""),
        "pandapower_risk.hookspecs": hooks,
    }
    return "".join(
        f"\n## `{module}`\n\n```{{eval-rst}}\n.. automodule:: {module}\n"
        f"   :members: {names}\n   :imported-members:\n```\n"
        for module, names in members.items()
    )


def setup(app):
    def extend(app, name, source):
        source[0] += {root_doc: contents, "docs/api": reference}.get(name, str)()

    def point_to_the_first_page(app, error):
        (app.outdir / "index.html").write_text(
            f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
        )

    app.connect("source-read", extend)
    app.connect("build-finished", point_to_the_first_page)
