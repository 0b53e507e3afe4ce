"""The manual as a site; `docs/build` builds it.

The pages are plain Markdown, so that they read as well in the repository. The site's source is
the repository's root, which lets the same relative links serve both.
"""

import shutil

from pygments.lexers import TextLexer

project = "kktcov"
copyright = "the kktcov developers"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "examples/README.md", "results/README.md"]
include_patterns += ["CHANGELOG.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
smartquotes = False
html_theme = "furo"
html_title = "kktcov"
html_copy_source = False

SECTIONS = {
    "Start here": ["docs/install", "docs/tutorial", "examples/README", "CHANGELOG"],
    "How to": ["docs/how-to/*"],
    "Reference": ["docs/reference/*", "results/README"],
    "Method": ["docs/method/overview", "docs/method/*", "docs/benchmarks"],
}


def add_contents(app, name, source):
    """The tables of contents are added here, as GitHub would show them as code."""
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            options = [":glob:", ":hidden:", f":caption: {caption}"]
            source[0] += "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def add_index(app, error):
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    for language in ("csv", "tsv", "mermaid"):
        app.add_lexer(language, TextLexer)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
