"""A build hook: the README as the package's description, which is read outside the repository.

Relative links lead nowhere there. They are made absolute if pyproject.toml has a `Repository`
under `[project.urls]`. If not, each names its file in the source distribution.
"""

import re
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

_RELATIVE_LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")


def standalone(readme: str, repository: str | None) -> str:
    def rewritten(link: re.Match[str]) -> str:
        image, text, path, anchor = link.groups("")
        if repository:
            view = "raw" if image else "blob"
            return f"{image}[{text}]({repository.rstrip('/')}/{view}/HEAD/{path}{anchor})"
        return "" if image else f"{text} (`{path}`)"

    return _RELATIVE_LINK.sub(rewritten, readme)


class ReadmeHook(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        readme = Path(self.root, "README.md").read_text("utf-8")
        text = standalone(readme, metadata.get("urls", {}).get("Repository"))
        metadata["readme"] = {"content-type": "text/markdown", "text": text}
