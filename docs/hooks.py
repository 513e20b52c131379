"""For MkDocs: the README and the examples become pages, and TeX becomes MathML, which browsers
typeset with no script and no network."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    pages = {"index.md": readme.replace("](LICENSE)", "](license.txt)")}
    pages["license.txt"] = (ROOT / "LICENSE").read_text()
    for path in (ROOT / "examples").rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        source = f"# {path.name}\n\n````python\n{path.read_text()}````\n"
        pages[f"{name}.md"] = f"---\nsearch:\n  exclude: true\n---\n{source}"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\(\.\./(examples/[\w/]+\.py)\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return MATH.sub(typeset, content)
