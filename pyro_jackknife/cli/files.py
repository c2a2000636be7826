"""What the command writes. Names from a file stay text in all of it."""

import io
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._data.dates import Calendar
from .._errors import DataError
from .._io.atomic import write_whole
from .screen import Report, printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAKER = "pyro-jackknife"
_OURS = {
    "estimates.csv": b"",
    "states.csv": b"",
    "fit.png": b"",
    "batch.png": b"",
    "derived.csv": b"series,parameter,estimate,sd,",
    "ranking.csv": b"model,log_likelihood,unknowns,aicc,",
    "population.csv": b"parameter,estimate,sd,lower,upper,",
    "population.png": _MAKER.encode(),
}
"""Each file, with what its start must hold for a later run to take it for ours and remove it."""


def _inert(text: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        "'" + text
        if isinstance(text, str) and text.lstrip(" \t\r\n")[:1] in ("=", "+", "-", "@")
        else text
    )


def check_folder(folder: Path) -> None:
    """Before the fit, so that no result is lost to a folder that cannot take it."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or any((folder / name).is_dir() for name in _OURS):
            raise NotADirectoryError("a file is where a directory must be, or the reverse")
        if folder.is_symlink() and not folder.exists():
            raise FileNotFoundError("it is a link that leads nowhere")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise DataError(f"--out {folder} cannot be written ({error}). Name another.") from None


def _tables(report: Report) -> dict[str, "pd.DataFrame | None"]:
    table, states = report.table, report.with_names(report.result.to_frame())
    if table.origin is not None and table.time_unit is not None:
        dates = Calendar(table.origin, table.time_unit).dates(states["time"].to_numpy())
        states.insert(2, "date", dates)
    ranking = report.ranking if report.by_series is None else report.with_names(report.by_series)
    return {
        "estimates.csv": report.estimates.assign(time_unit=table.time_unit or ""),
        "states.csv": states,
        "derived.csv": report.derived,
        "ranking.csv": ranking if ranking is None or "model" in ranking else ranking.reset_index(),
        "population.csv": None if report.population is None else report.population.reset_index(),
    }


def _figures(report: Report) -> dict[str, Callable[[], "Figure"]]:
    from .._results.plates import plot_batch

    result, names = report.result, list(map(printable, report.table.names))
    first = int(result.failed.byte().argmin())
    found = {"fit.png": lambda: result.plot(first, title=names[first][:60])}
    if len(names) > 1:
        found["batch.png"] = lambda: plot_batch(result, [name[:12] for name in names])
    if report.population is not None:
        found["population.png"] = result.population.plot
    return found


def write_files(report: Report, folder: Path) -> list[Path]:
    import matplotlib.pyplot as plt

    files = {}
    for name, frame in _tables(report).items():
        if frame is not None:
            texts = [c for c in frame.columns if frame[c].dtype.kind not in "fiM"]
            frame = frame.assign(**{c: frame[c].map(_inert) for c in texts}).rename(columns=_inert)
            files[folder / name] = frame.to_csv(index=False).encode()
    for name, draw in _figures(report).items():
        figure, buffer = draw(), io.BytesIO()
        figure.savefig(
            buffer,
            format="png",
            dpi=110,
            metadata={"Software": _MAKER},
            pil_kwargs={"compress_level": 2},
        )
        plt.close(figure)
        files[folder / name] = buffer.getvalue()
    folder.mkdir(parents=True, exist_ok=True)
    write_whole(files)
    for name, sign in _OURS.items():
        stale = folder / name
        if stale not in files and stale.is_file() and sign in stale.read_bytes()[:200]:
            stale.unlink()
    return list(files)
