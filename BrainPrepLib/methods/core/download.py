"""Fetching a published file. This is the only use of the network, and happens only when a user asks."""

import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path

from BrainPrepLib.atomic import replacing
from BrainPrepLib.errors import BrainPrepError


def download(url: str, path: Path, progress: Callable[[float, str], None], check: Callable[[Path], object]) -> Path:
    """Keep the file only if it is whole and `check` accepts it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            with urllib.request.urlopen(url, timeout=30) as response, temporary.open("wb") as file:
                size = int(response.headers.get("Content-Length") or 0)
                while block := response.read(1 << 20):
                    file.write(block)
                    progress(file.tell() / size if size else 0.5, f"Downloading {path.name}")
            check(temporary)
    except (OSError, HTTPException, BrainPrepError) as error:
        raise BrainPrepError(
            f"{path.name} could not be downloaded whole; get {url} on another machine and copy it to {path}"
        ) from error
    return path
