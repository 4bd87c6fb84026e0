"""The file itself. Whatever came from a user's files goes in as JSON, and the page's script shows it as text."""

import base64
import hashlib
import html
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ground_refl_ros.errors import MapError
from ground_refl_ros.printing import printable
from ground_refl_ros.report.pyramid import Pyramid
from ground_refl_ros.store import files

_HERE = Path(__file__).parent


def write_page(content: Mapping[str, Any], pyramids: Mapping[str, Pyramid], path: Path) -> None:
    library, style = _leaflet()
    script = f"{library}\n{_read(_HERE / 'page.js')}"
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    parts = {
        "title": html.escape(printable(content["name"])),
        "policy": f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'",
        "style": style + _read(_HERE / "page.css"),
        "content": json.dumps(_as_text(content), separators=(",", ":")).replace("<", "\\u003c"),
        "script": script,
    }

    def chunks() -> Iterator[bytes]:
        for index, part in enumerate(re.split(r"\{\{(\w+)\}\}", _read(_HERE / "page.html"))):
            if part == "pictures":
                yield from _pictures(pyramids)
            else:
                yield (parts[part] if index % 2 else part).encode()

    files.write_bytes(path, chunks())


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _leaflet() -> tuple[str, str]:
    try:
        from xstatic.pkg import leaflet
    except ImportError as error:
        raise MapError("a report needs the Leaflet library: pip install xstatic-leaflet") from error
    folder = Path(leaflet.BASE_DIR)
    return re.sub(r"//# sourceMappingURL=.*", "", _read(folder / "leaflet.js")), _read(folder / "leaflet.css")


def _pictures(pyramids: Mapping[str, Pyramid]) -> Iterator[bytes]:
    """Each is an element of its own, so that none is parsed before it is shown."""
    for name, pyramid in pyramids.items():
        for (level, x, y), picture in pyramid.pictures.items():
            yield f'<script type="text/plain" id="{name}/{level}/{x}/{y}">'.encode()
            yield base64.b64encode(picture) + b"</script>\n"


def _as_text(content: Any) -> Any:
    if isinstance(content, str):
        return printable(content)
    if isinstance(content, Mapping):
        return {name: _as_text(one) for name, one in content.items()}
    return list(map(_as_text, content)) if isinstance(content, list | tuple) else content
