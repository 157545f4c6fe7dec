"""The site, which `./run docs` builds. Its source is the repository's root, so links work there as they do here."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from dask_schatten import __version__

SECTIONS = {
    "Start": ["notebooks/quick-start", "notebooks/which-p", "docs/migrating"],
    "Guides": [
        *(f"notebooks/{name}" for name in ("single-cell", "climate", "genetics", "text-and-embeddings")),
        *(f"docs/{name}" for name in ("preparing", "many-files", "clusters", "kubernetes", "sizing")),
    ],
    "How it works": [
        *(f"docs/{name}" for name in ("methods", "accuracy", "certificate", "norms", "algorithm")),
        *("notebooks/paper", "docs/performance", "docs/architecture", "CONTRIBUTING"),
    ],
    "Reference": [
        f"docs/{name}" for name in ("api", "inputs", "genotypes-and-shards", "converting", "stored-results")
    ],
}

project, release = "dask-schatten", __version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
smartquotes = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run them

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autodoc_inherit_docstrings = False
add_module_names = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"dask-schatten {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            source[0] += "\n".join(
                ["", "```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```", ""]
            )


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<p style="overflow-x:auto">{convert(node.astext(), display="block")}</p>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def copy_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", copy_front_page)
