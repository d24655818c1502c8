"""Sphinx's settings. Its source is the whole checkout, so that links also work in the files."""

import inspect
import operator
import re

from docutils import nodes
from sphinx.addnodes import desc_signature, pending_xref

import fetpf_jax

project, release, copyright = "fetpf-jax", fetpf_jax.__version__, "The fetpf-jax developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # They would turn the apostrophe of Lorenz '96 into an opening quote.
nb_execution_mode = "off"  # The tests run them; the site shows their stored outputs.

default_role = "literal"
autodoc_member_order = "bysource"
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
add_module_names = False
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"{project} {release}"
html_extra_path = ["entry/index.html"]
html_show_sourcelink = False

# Of classes that are not bases, the other methods are how the parts call each other.
METHODS = {"analyse", "at", "create", "grid", "log_likelihood", "message", "move", "on"}
METHODS |= {"sample_ensemble", "start", "whitened_residuals"}
FOR_SUBCLASSES = ["info.Rerun", "base.SampledTarget", "localization.Neighbourhoods"]


def is_internal(app, what, name, value, skip, options):
    if getattr(value, "__qualname__", "").startswith("Abstract"):
        return name.startswith("_") and name != "__call__"
    return name not in METHODS | {"weighted"}


def plain_types(app, what, name, value, options, *signature):
    """jaxtyping spells arrays and keys out by jaxlib's private names."""

    def plain(text):
        text = re.sub(r"~?(jaxlib\._jax|jax)\.Array", "Array", text)
        return re.sub(
            r"[~\w.]*Key\[Array, ''\]( \| [~\w.]*UInt32\[Array, '\d'\])+", "PRNGKeyArray", text
        )

    return tuple(text and plain(text) for text in signature)


def entry(name):
    value = operator.attrgetter(name)(fetpf_jax)
    if inspect.isclass(value):
        return f".. autoclass:: fetpf_jax.{name}\n   :members:\n   :special-members: __call__\n"
    return f".. {'autofunction' if callable(value) else 'py:data'}:: fetpf_jax.{name}\n"


def add_entries(app, page, source):
    """After each table of the reference, the entries of the names in its first column."""

    def with_entries(table):
        first_cells = " ".join(row.split("|")[1] for row in table[0].splitlines())
        names = re.findall(r"`((?:functional\.)?\w+)", first_cells)
        names = [x for x in names if x.partition(".")[0] in fetpf_jax.__all__]
        entries = [entry(name) for name in names]
        if "AbstractFilter" in names:
            entries += [f".. autoclass:: fetpf_jax.filters.{x}\n" for x in FOR_SUBCLASSES]
        return table[0] + "\n```{eval-rst}\n" + "\n".join(entries) + "```\n"

    if page == "docs/api":
        source[0] = re.sub(r"(?m)(?:^\|.*\n)+", with_entries, source[0])


def link_names(app, tree):
    """Code in the text that is a public name, or a call of one, links to its entry."""
    for code in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:fj\.)?(\w+)(?:\(.*\))?", code.astext())
        linked = isinstance(
            code.parent, nodes.reference | pending_xref | nodes.title | desc_signature
        )
        if found and found[1] in set(fetpf_jax.__all__) - {"functional"} and not linked:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"fetpf_jax.{found[1]}"}
            code.replace_self(pending_xref("", code.deepcopy(), **target))


def setup(app):
    app.connect("autodoc-skip-member", is_internal)
    app.connect("autodoc-process-signature", plain_types)
    app.connect("source-read", add_entries)
    app.connect("doctree-read", link_names)
