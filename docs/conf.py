"""Sphinx's settings, which make a site of pages that are written to be read in a checkout.

The source is the whole checkout, so that a link to a script or to ``meshes/`` works in both.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer
from sphinx.errors import ExtensionError

import fpcloak

project = "fpcloak"
release = fpcloak.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "meshes/README.md"]
exclude_patterns = [".*", "build", "fpcloak", "fpcloak-*", "output", "tests"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = {"dollarmath"}
myst_fence_as_directive = {"math"}
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False

autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fpcloak {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_css_files = ["site.css"]
html_static_path = ["site.css"]

# Members of public classes that only the solvers use.
_INTERNAL = """
    arrival_shape blocks check_scheme check_source check_walls contents core_vertices curve
    extent_text fixed_step general geometry half_sides has has_hole has_radial_cloak
    has_small_fractions is_stated meaning_of pace power radial reactivity repeating_axes shells
    small_fraction_tolerance table to_case to_scaled to_table usable_source used_parameters voxels
    wall_in with_bounds with_mesh_defaults with_walls with_warnings without_arrays zoned
""".split()  # noqa: SIM905

_REFERENCE = f"""
```{{eval-rst}}
.. automodule:: fpcloak
   :members:
   :inherited-members: BaseException, tuple
   :exclude-members: {", ".join(_INTERNAL)}
```
"""


def navigation(index):
    """Return a hidden table of contents for each table of pages in the index, in its order."""
    trees = []
    for section in index.split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = re.findall(r"(?m)^\| \[(.+?)\]\((.+?)\.md\)", section)
        if pages:
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}```\n")
    return "".join(trees)


def add_generated_parts(app, name, source):
    """Append the directives that would only be clutter in the plain files."""
    if name == root_doc:
        source[0] += navigation(source[0])
    elif name == "docs/api":
        source[0] += _REFERENCE


def write_mathml(writer, node):
    """Typeset an equation as MathML, which a browser draws with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter passes on a command that it does not know.
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ExtensionError(f"{unknown[0]} cannot be typeset, in {node.astext()}")
    writer.body.append(f'<div class="equation">{mathml}</div>\n' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_generated_parts)
