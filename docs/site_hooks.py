"""Makes a site of pages that are written to be read in the repository too. See mkdocs.yml."""

import dataclasses
import inspect
import json
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import hde_jax as hde

ROOT = Path(__file__).resolve().parent.parent
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
ENTRY = re.compile(r"^## `(.+)`\n\n(::: .+)$", re.M)
# Users receive these and never build them, so their methods are shown and their arguments are not.
RECEIVED = {
    *("Result", "Status", "History", "Snapshot", "Record", "FitResult", "Front", "Parents"),
    *("State", "Study", "Table", "algorithms.Fitness", "algorithms.SearchState", "algorithms.Turn"),
}


def linked_path(page, link):
    """Where a link on a page leads. The page and the result are paths in the repository."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def site_path(path):
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path}"


def in_repository(uri):
    return uri.removeprefix("repository/") if uri.startswith("repository/") else f"docs/{uri}"


def on_files(files, config):
    """Adds the files outside docs/ to which a page links, such as the changelog."""
    unread = [in_repository(page.src_uri) for page in files.documentation_pages()]
    while unread:
        page = unread.pop()
        for link in LINK.findall((ROOT / page).read_text(encoding="utf-8")):
            path = linked_path(page, link)
            if site_path(path) not in files.src_uris and (ROOT / path).is_file():
                files.append(File.generated(config, site_path(path), abs_src_path=str(ROOT / path)))
                if path.endswith(".md"):
                    unread.append(path)
    return files


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri

    def relink(link):
        target = site_path(linked_path(in_repository(uri), link[0]))
        return posixpath.relpath(target, posixpath.dirname(uri) or ".")

    return ENTRY.sub(reference_entry, LINK.sub(relink, markdown))


def reference_entry(entry):
    """Hands an entry's heading to mkdocstrings, and keeps the anchor that it has in Markdown."""
    name, directive = entry.groups()
    options = {"heading": name, "toc_label": name, "show_if_no_docstring": name == "Status"}
    if name in RECEIVED:
        options["filters"] = ["!^_", "!^(aux_at|tolerating)$"]
    else:
        members = ["init", "ask", "tell", "cross"] if name == "Algorithm" else False
        options |= {"merge_init_into_class": True, "members": members}
    anchor = f'<div class="entry-anchor" id="{name.lower().replace(".", "")}"></div>'
    return f"{anchor}\n\n{directive}\n    options: {json.dumps(options)}"


class AlgorithmArguments(griffe.Extension):
    """An algorithm becomes a dataclass only as it is defined, which its source does not show."""

    def on_package(self, *, pkg, **_):
        for name in hde.__all__:
            thing = getattr(hde, name)
            if inspect.isclass(thing) and issubclass(thing, hde.Algorithm):
                self.add_constructor(pkg[name].final_target, thing)

    def add_constructor(self, documented, algorithm):
        kinds = griffe.ParameterKind
        fields = sorted(dataclasses.fields(algorithm), key=lambda field: field.kw_only)
        parameters = [
            griffe.Parameter(
                field.name,
                annotation=documented.all_members[field.name].annotation,
                kind=kinds.keyword_only if field.kw_only else kinds.positional_or_keyword,
                default=repr(field.default),
            )
            for field in fields
        ]
        this = griffe.Parameter("self", kind=kinds.positional_or_keyword)
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(this, *parameters))
        documented.set_member("__init__", constructor)
