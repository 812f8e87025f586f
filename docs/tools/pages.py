"""MkDocs hooks for the pages that are written from the README, the changelog and the code."""

import html
import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

import episweep
from episweep.cli import app

ROOT = Path(__file__).parents[2]
OUTSIDE_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
MARKER = "<!-- generated when the site is built -->"


def on_files(files, config):
    for source, page in OUTSIDE_PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    markdown = re.sub(r"\]\((\.\./)?CHANGELOG\.md", "](changelog.md", markdown)
    write = {"api.md": api, "commands.md": commands}.get(page.file.src_uri)
    return markdown.replace(MARKER, write()) if write else markdown


def api():
    sections = {"Functions": [], "Classes": [], "Modules": [], "Errors": [], "Values": []}
    for name in episweep.__all__:
        sections[_section_of(getattr(episweep, name))].append(
            f"::: episweep.{name}\n    options: {{heading_level: 3, show_if_no_docstring: true}}"
        )
    return "\n\n".join(
        "\n\n".join([f"## {title}", *entries]) for title, entries in sections.items() if entries
    )


def _section_of(value):
    if inspect.isclass(value):
        return "Errors" if issubclass(value, Exception) else "Classes"
    if inspect.ismodule(value):
        return "Modules"
    return "Functions" if callable(value) else "Values"


def commands():
    return "\n\n".join(_describe(typer.main.get_command(app), "episweep"))


def _describe(command, name, parent=None):
    context = command.context_class(command, info_name=name, parent=parent)
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"## {context.command_path.removeprefix('episweep ')}"
    yield _escape(inspect.cleandoc(command.help or ""))
    yield f"```text\n{usage}\n```"
    records = [parameter.get_help_record(context) for parameter in command.params]
    rows = [
        f"| <code>{_escape(flag)}</code> | {_escape(' '.join(text.split()))} |"
        for flag, text in filter(None, records)
    ]
    yield "\n".join(["| argument or option | meaning |", "| --- | --- |", *rows])
    for child, subcommand in getattr(command, "commands", {}).items():
        if not subcommand.hidden:
            yield from _describe(subcommand, child, context)


def _escape(text):
    """Help is plain text, in which only backticks are meant as Markdown."""
    return re.sub(r"[|*\[\]]", lambda mark: f"&#{ord(mark[0])};", html.escape(text, quote=False))
