"""Sphinx's settings. `scripts/docs` builds the site."""

import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from pygments.lexers import TextLexer

from ilap_torch import __version__

project = "ilap-torch"
release = __version__
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
highlight_language = "none"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_argparse_cli", "sphinx_copybutton"]
exclude_patterns = ["_build", "examples"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
# It would turn the two hyphens of a flag into a dash.
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
# The docstrings say what each argument may be, more plainly than its union of types does.
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]


def add_readme(app, name, source):
    """The README is the front page, with its links made to start from this folder."""
    if name == "index":
        readme = Path(app.srcdir.parent, "README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r'(?<=[("])docs/', "", readme).replace("(LICENSE)", "(../LICENSE)") + "\n" + source[0]


def caption_files(app, name, source):
    """A block with a title is a file to save. That form is plain Markdown, where a directive would not be."""
    source[0] = re.sub(r'(?m)^```(\w+) title="(.+)"$', r"```{code-block} \1\n:caption: \2\n", source[0])


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no network, and a wrong formula fails the build."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_readme)
    app.connect("source-read", caption_files)
