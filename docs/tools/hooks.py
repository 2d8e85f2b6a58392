"""Brings the README, the notebooks and the linked source into the site.

Pages link to files by their place in the repository, so that they can be read there too. Each
such link is pointed here at the page that shows the file.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
CODE = re.compile(r"(^```.*?^```|`[^`\n]*`)", re.DOTALL | re.MULTILINE)
FRAME = re.compile(r'"(data:image/png;base64,[^"]+)"')


def place(path):
    """Where the file at `path` in the repository is in the site."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path.endswith(".ipynb"):
        return path.removesuffix(".ipynb") + ".md"
    return f"source/{path}.md"


def relinked(markdown, path, targets):
    """The page from `path` with the site's links. It adds the files linked to `targets`."""

    def link(match):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match[0]))
        targets.add(target)
        return posixpath.relpath(place(target), posixpath.dirname(place(path)) or ".")

    parts = CODE.split(markdown)
    parts[::2] = [LINK.sub(link, prose) for prose in parts[::2]]
    return "".join(parts)


def fenced(language, text):
    return f"````{language}\n{text.rstrip()}\n````"


def shown(output):
    """One output of a notebook's cell. An animation's player loads a font, so it gets a still."""
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        return f'<img alt="A figure" src="data:image/png;base64,{data["image/png"].strip()}">'
    if frames := FRAME.findall(data.get("text/html", "")):
        still = re.sub(r"[\\\s]", "", frames[len(frames) // 2])
        return f'<img alt="One frame of an animation" src="{still}">'
    return fenced("text", data.get("text/plain") or "".join(output.get("text", "")))


def as_markdown(path):
    text = (ROOT / path).read_text(encoding="utf-8")
    if not path.endswith(".ipynb"):
        return text
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts.append(fenced("python", source) if cell["cell_type"] == "code" else source)
        parts.extend(map(shown, cell.get("outputs", [])))
    download = f'<a href="{posixpath.basename(path)}" download>Download this notebook</a>'
    return "\n\n".join([*parts, download])


def on_files(files, config):
    notebooks = [f"notebooks/{path.name}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    pages = [f"docs/{page.src_uri}" for page in files.documentation_pages()]
    targets = set()
    for path in ["README.md", *pages, *notebooks]:
        content = relinked(as_markdown(path), path, targets)
        if path in pages:
            files.get_file_from_path(place(path)).content_string = content
        else:
            files.append(File.generated(config, place(path), content=content))
    for path in notebooks:
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    # A link to a file that is missing gets no page, and so fails the strict build.
    for path in sorted(targets):
        if place(path).startswith("source/") and (ROOT / path).is_file():
            code = fenced("python" if path.endswith(".py") else "text", as_markdown(path))
            content = f"---\nsearch: {{exclude: true}}\n---\n# `{path}`\n\n{code}"
            files.append(File.generated(config, place(path), content=content))
    return files
