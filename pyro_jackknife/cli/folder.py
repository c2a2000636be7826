"""The output folder. The command replaces or removes only what it wrote there itself.

It knows those files by their digests, which it keeps in the folder.
"""

import hashlib
import json
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._errors import DataError
from .._io.atomic import write_whole

_LEDGER = ".pyro-jackknife.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Folder:
    path: Path
    inputs: tuple[Path, ...]
    """The files that this run reads. They stay, whoever wrote them."""

    def _ours(self) -> dict[str, str]:
        """The digest of each file that is as an earlier run left it."""
        ledger: dict[str, list[str]] = {}
        with suppress(FileNotFoundError, ValueError, TypeError):
            ledger = dict(json.loads((self.path / _LEDGER).read_bytes()))
        found: dict[str, str] = {}
        for file in self.path.iterdir() if ledger else ():
            if file.name in ledger and file.is_file() and not self._is_input(file):
                digest = _digest(file.read_bytes())
                found |= {file.name: digest} if digest in ledger[file.name] else {}
        return found

    def _is_input(self, file: Path) -> bool:
        return file.exists() and any(v.exists() and file.samefile(v) for v in self.inputs)

    def check(self, names: Iterable[str] = ()) -> None:
        """Before the fit, so that no result is lost to a folder that cannot take these files."""
        folder = self.path
        try:
            nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            if not nearest.is_dir():
                raise NotADirectoryError("a file is where a directory must be")
            if folder.is_symlink() and not folder.exists():
                raise FileNotFoundError("it is a link that leads nowhere")
            tempfile.TemporaryFile(dir=nearest).close()
            ours = self._ours()
        except OSError as error:
            raise DataError(f"--out {folder} cannot be written ({error}). Name another.") from None
        for file in [folder / name for name in names if name not in ours]:
            if file.exists() or file.is_symlink():
                what = "is an input" if self._is_input(file) else "is not as this command left it"
                raise DataError(
                    f"--out would write over {file}, which {what}. Move it, or name another folder."
                )

    def write(self, files: dict[str, bytes]) -> None:
        self.check(files)
        earlier = self._ours()
        # The ledger goes first and lists the earlier files too, in case the run is cut short.
        ledger = {name: [digest] for name, digest in earlier.items()}
        for name, content in files.items():
            ledger.setdefault(name, []).append(_digest(content))
        self.path.mkdir(parents=True, exist_ok=True)
        contents = {_LEDGER: json.dumps(ledger).encode()} | files
        write_whole({self.path / name: content for name, content in contents.items()})
        for name in earlier.keys() - files.keys():
            (self.path / name).unlink()
