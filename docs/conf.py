"""The site that `make docs` builds: the pages here, and a reference made from the docstrings."""

import inspect
import re

import quiesce

project = html_title = "quiesce"
release = quiesce.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # so that links to sections are checked too
html_theme = "furo"
html_show_copyright = html_copy_source = False
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
toc_object_entries_show_parents = "hide"


def list_modules(app, name, source):
    """Every public module goes into the reference, so that a new one cannot be forgotten."""
    if name == "reference":
        members = {each: getattr(quiesce, each) for each in quiesce.__all__}
        modules = {each for each, member in members.items() if inspect.ismodule(member)}
        sections = (
            f"## `quiesce.{each}`\n\n```{{eval-rst}}\n.. automodule:: quiesce.{each}\n```\n"
            for each in sorted(modules)
        )
        source[0] += "\n" + "\n".join(sections)


def as_restructured_text(app, what, name, member, options, lines):
    """Docstrings are plain text with `code`, in which |0⟩ and a*b are no markup."""

    def convert(match):
        if match[1] is None:
            return "\\" + match[0]
        return f"``{match[1]}``" + ("\\ " if match[2] else "")

    text = re.sub(r"`([^`]+)`(?=([\w(\[]?))|[|*]", convert, "\n".join(lines))
    lines[:] = text.split("\n")


def setup(app):
    app.connect("source-read", list_modules)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)
