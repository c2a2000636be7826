"""Write files whole or not at all."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path


def _sync(folder: Path) -> None:
    """A rename survives a power cut only once its folder is written. Not every system can ask."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(files: Mapping[Path, bytes]) -> None:
    """Nothing is replaced until every file has reached the disk as a draft.

    Each draft has a temporary folder, so that it gets the permissions of any new file.
    """
    drafts = {}
    with ExitStack() as folders:
        for path, content in files.items():
            if path.is_dir():
                raise IsADirectoryError(
                    f"{path} is a directory, so it cannot be written. Choose another name."
                )
            folder = tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent)
            drafts[path] = Path(folders.enter_context(folder), path.name)
            with drafts[path].open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    for parent in {path.parent for path in files}:
        _sync(parent)
