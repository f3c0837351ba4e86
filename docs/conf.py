"""Settings for `make docs`, which builds the Markdown pages and the docstrings as a site."""

import operator
import re
import shutil
from pathlib import Path

import kfjax

project, version = "kfjax", kfjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc, include_patterns = "README", ["*.md", "docs/*.md"]
html_theme, html_title = "furo", "kfjax"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints = "code", "none"
napoleon_use_ivar, napoleon_attr_annotations = True, False


def with_directives(app, page, source):
    """Add what only the site needs, so that the files stay plain Markdown."""
    if page == root_doc:
        table = source[0].partition("## Docs")[2]
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", table))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"
    if page == "docs/reference":
        source[0] = re.sub(r"(?<=\n\n)`[\w.`,\s]+`\n", docstrings, source[0])


def docstrings(paragraph):
    """Replace a paragraph of names by their docstrings."""
    lines = []
    for name in re.findall(r"`([\w.]+)`", paragraph[0]):
        is_class = isinstance(operator.attrgetter(name)(kfjax), type)
        kind = "class" if is_class else "method" if name[0].isupper() else "function"
        members = (
            ["   :members:", "   :inherited-members: tuple"] if name.startswith("spaces.") else []
        )
        lines += [f".. auto{kind}:: kfjax.{name}", *members, ""]
    return "```{eval-rst}\n" + "\n".join(lines) + "```\n"


def keep_equations(app, what, name, thing, options, lines):
    """Show an indented paragraph, which is an equation, as it is typed. Stars are no emphasis."""
    text = re.sub(r"(?m)^(\S.*(?<!Example:)\n)\n(?=    \S)", r"\1\n::\n\n", "\n".join(lines))
    lines[:] = re.sub(r"(?<=\()\*(?=\w)", r"\\*", text).split("\n")


def add_index(app, error):
    shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", with_directives)
    app.connect("autodoc-process-docstring", keep_equations, priority=400)
    app.connect("build-finished", add_index)
