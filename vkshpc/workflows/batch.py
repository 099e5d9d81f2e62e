"""Many inversions by one command: several traces, or each frame of one as a static density."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from ..analysis.summary import highest_level
from ..errors import InputError, Interrupted, VkshpcError, reason
from ..parallel.team import Team
from ..readers.checks import frame_range
from ..storage.hdf5 import attribute, opened, vector
from ..storage.outputs import check_output, replacing
from ..storage.schema import channel_prefixes
from .progress import say, warn, warnings_of
from .stopping import signalled

SUMMARY = "summary.csv"


class Job(NamedTuple):
    trace: Path
    frame: int | None
    output: Path


def _frames(trace: Path, start: float | None, stop: float | None) -> list[tuple[int | None, str]]:
    """Those in the range, with the end of each one's name. A trace that cannot be read fails as one job."""
    try:
        with opened(trace) as data:
            times = vector(data, "time")
        first, last = frame_range(times, start, stop)
    except InputError:
        return [(None, "")]
    return [(k, f".{k:0{len(str(len(times) - 1))}d}") for k in range(first, last + 1)]


def _jobs(traces: Sequence[Path], static: bool, folder: Path, keywords: dict[str, Any]) -> list[Job]:
    jobs, stems, replace = [], [each.stem for each in traces], keywords["overwrite"] or keywords["resume"]
    for trace in traces:
        stem = trace.stem if stems.count(trace.stem) == 1 else f"{trace.parent.name}.{trace.stem}"
        frames = _frames(trace, keywords.get("start"), keywords.get("stop")) if static else [(None, "")]
        jobs += [Job(trace, frame, folder / f"{stem}{number}.h5") for frame, number in frames]
    if len({job.output for job in jobs}) < len(jobs):
        raise InputError("two of the traces have the same name and folder name, which their results would share")
    if folder.is_file():
        raise InputError(f"{folder}: is a file, and the results of a batch need a folder")
    folder.mkdir(exist_ok=True)
    for output in (*(job.output for job in jobs), folder / SUMMARY):
        check_output(output, replace, *traces, hint=", or --resume to go on with the batch")
    return jobs


def _rows(job: Job, failure: str) -> list[dict[str, Any]]:
    row = {"result": job.output.name, "trace": str(job.trace)}
    if failure:
        return [row | {"status": failure}]
    with opened(job.output) as data:
        return [
            row
            | {"status": attribute(data, "status"), "spin": prefix[:-1], "time": data[f"{prefix}time"][0]}
            | {"kinetic_energy": data.get(f"{prefix}kinetic_energy", [None])[0]}
            | {"highest_level": highest_level(data, prefix), "gauge": attribute(data, "gauge")}
            | {"warnings": attribute(data, "warnings")}
            | {name: data.get(f"{prefix}diagnostics/{name}", [None])[0] for name in ("worst_error", "tail_misfit")}
            for prefix in channel_prefixes(data)
        ]


def _as_text(cell: Any) -> Any:
    """A spreadsheet takes text that starts with one of these for a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def _write_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    with replacing(path, True) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: _as_text(cell) for name, cell in row.items()} for row in rows)


def invert_batch(
    traces: Sequence[Path], static: bool, folder: Path, invert: Callable[..., object], keywords: dict[str, Any]
) -> None:
    """A job that fails does not hold up the others. The first failure is raised in the end."""
    began, minutes, failures = monotonic(), keywords.pop("max_minutes", None), list[VkshpcError]()

    def failed(error: Exception) -> VkshpcError:
        return InputError(f"{folder}: {reason(error)}")

    with Team() as team:
        jobs = team.on_root(lambda: _jobs(traces, static, folder, keywords), failed)
        outcomes = []
        for number, job in enumerate(jobs, 1):
            say(team, f"{number} of {len(jobs)}: {job.output}")
            left = minutes and max(minutes - team.max(monotonic() - began) / 60, 1e-9)
            try:
                with warnings_of(job.output):
                    invert(job.trace, job.output, frame=job.frame, max_minutes=left, **keywords)
                outcomes.append("")
            except Interrupted:
                raise
            except VkshpcError as error:
                warn(team, f"{job.output}: failed: {error._with_flags}")
                failures.append(error)
                outcomes.append(f"failed: {error._with_flags}")
            late = monotonic() - began > 60 * (minutes or float("inf"))
            if number < len(jobs) and team.max(int(signalled() or late)):
                raise Interrupted(f"stopped after {number} of {len(jobs)} inversions; continue with --resume")
        rows = (row for job, outcome in zip(jobs, outcomes, strict=True) for row in _rows(job, outcome))
        team.on_root(lambda: _write_summary(folder / SUMMARY, list(rows)), failed)
    if failures:
        raise type(failures[0])(f"{len(failures)} of {len(jobs)} inversions failed; see {folder / SUMMARY}")
