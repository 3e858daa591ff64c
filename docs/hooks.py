"""Adapts the Markdown, which must also read well in the repository, and the docstrings for MkDocs."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File


def on_files(files, config):
    """The README is the site's home page, and the changelog is a page too."""
    for name, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = Path(config.docs_dir).with_name(name).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    # These comments mark the tables that the validation scripts rewrite. MkDocs would take them for rows.
    markdown = re.sub(r"^<!-- .* -->$", "", markdown, flags=re.MULTILINE)
    # GitHub needs a backslash before a bar in a table, even within code. MkDocs would show that backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


class ListOptions(griffe.Extension):
    """Shows each of `Reference`'s `**options` with its type and its default, as `help()` does."""

    def on_package(self, *, pkg, **_):
        types, defaults = pkg["_model.options.ReferenceOptions"], pkg["_model.options.DEFAULTS"].value
        parameters = pkg["_reference.Reference.__init__"].parameters
        del parameters["options"]
        for key, default in zip(defaults.keys, defaults.values, strict=True):
            name, kind = key.strip("'"), griffe.ParameterKind.keyword_only
            parameters.add(griffe.Parameter(name, annotation=types[name].annotation, kind=kind, default=default))
