"""What the main commands do with their parsed options."""

import logging
import shlex
from argparse import Namespace
from typing import Any

from .. import api
from ..errors import InputError, NotFollowedError
from ..inversion.settings import Settings
from ..parallel.team import Team, on_one_rank
from ..potentials.interaction import Interaction
from ..readers.trace import OpenTrace
from ..storage.outputs import check_output
from ..workflows.batch import SUMMARY, invert_batch
from ..workflows.describe import file_facts, installation
from ..workflows.kinds import kind_of
from ..workflows.plan import Request
from ..workflows.spectrum import spectra
from ..workflows.stopping import stop_on_signals
from .arguments import LONG_RUN, picked, unused
from .report import show

logger = logging.getLogger("vkshpc")


def interaction_of(options: Namespace) -> Interaction | None:
    details, form = picked(options, "softening", "strength"), options.interaction
    if options.interaction_table is not None:
        from ..readers.files.tables import read_pair_table

        details["table"], form = read_pair_table(options.interaction_table), form or "table"
    if (details or options.open_boundaries) and form is None:
        raise InputError(f"--{next(iter(details), 'open-boundaries')} needs --interaction")
    if "softening" in details and form in ("coulomb", "on-site", "table", "none"):
        logger.warning(f"--softening is not used by the interaction '{form}'")
    if "strength" in details and form == "none":
        logger.warning("--strength is not used by the interaction 'none'")
    return None if form is None else Interaction(form, **details, periodic=False if options.open_boundaries else None)


def simulate_command(options: Namespace) -> None:
    stop_on_signals()
    api.simulate(options.model, options.output, **picked(options, *LONG_RUN))
    logger.info(f"wrote {options.output}")


def invert_command(options: Namespace) -> None:
    first, *others = options.trace
    if options.max_change is not None and "paper" not in (options.scheme, options.method):
        logger.warning("--max-change is not used without --scheme paper")
    if options.static:
        unused(options, "with --static", "store_every", "checkpoint_every")
    if options.dry_run:
        if others:
            logger.warning(f"--dry-run describes only the first trace, {first}")
        with Team() as team:
            trace = OpenTrace(team, first, options.v_ext, interaction_of(options), frame=0 if options.static else None)
            asked = picked(options, "start", "stop", "store_every", "currents", "adiabatic", "parts", "fields")
            request = Request(
                Settings(**picked(options, "method", "tolerance")), error_bars=options.error_bars == "on", **asked
            )
            show(kind_of(team, first).plan(trace, request), as_json=False)
        return
    if options.output is None:
        raise InputError("name the result with -o")
    stop_on_signals()
    names = ("start", "v_ext", "currents", "store_every", "scheme", "solver", "tolerance", "max_change", *LONG_RUN)
    keywords = picked(options, *names, "method", "error_bars", "gauge", "adiabatic", "parts", "fields")
    keywords["interaction"] = interaction_of(options)
    if options.interaction_table is not None and not options.output.is_dir():
        check_output(options.output, True, options.interaction_table)
    if others or options.static:
        invert_batch(options.trace, options.static, options.output, api.invert, keywords)
        logger.info(f"wrote the results and {SUMMARY} in {options.output}")
        return
    api.invert(first, options.output, **keywords)
    files = (f"./{path}" if str(path).startswith("-") else str(path) for path in (first, options.output))
    logger.info(f"wrote {options.output}; prove it with `vkshpc verify {shlex.join(files)}`")


def verify_command(options: Namespace) -> None:
    found = api.verify(options.trace, options.result, limit=options.limit)
    worst = float(found.time[found.errors.argmax()])
    facts: dict[str, Any] = {"replay": found.replay, "worst_time": worst}
    facts |= {"overlap": found.overlap, "potential": found.potential}
    facts |= {"frames": len(found.time), "trace_frames": found.trace_frames, "start": float(found.time[0])}
    facts |= {"end": float(found.time[-1]), "limit": found.limit, "passed": found.passed, "failures": found.failures}
    if options.json:
        show(facts, as_json=True)
    else:
        share = f"{len(found.time)} of {found.trace_frames}"
        lines = {
            "replay: density error per electron": found.replay,
            "  largest at t": worst,
            "overlap error of the initial orbitals": found.overlap,
            "potential error, against v_ext": "" if found.potential is None else found.potential,
            "frames compared": f"{share}, t = {facts['start']:g} to {facts['end']:g}",
            "verdict": f"failed: {'; '.join(found.failures)}"
            if found.failures
            else f"passed: the potential gives the density to within the limit of {found.limit:.1e}",
        }
        show(lines, as_json=False)
    if not found:
        raise NotFollowedError(f"{options.result}: does not reproduce {options.trace}: {'; '.join(found.failures)}")


def spectrum_command(options: Namespace) -> None:
    reports = []
    with Team() as team:
        given = options.result, options.time, options.count, options.cut, options.spin
        for found in spectra(team, *given, options.output, options.overwrite):
            reports.append({name: value for name, value in vars(found).items() if name != "modes"})
            if not options.json:
                scaled = {name: reports[-1][name] for name in ("eigenvalues", "extremes", "condition")}
                inertia = "inertia" if found.inertia["exact"] else "inertia (not exact: a count of wrong-sign modes)"
                facts = {"time": found.time, "Jacobi-scaled K": scaled, "raw K": found.raw, inertia: found.inertia}
                show(facts | {"meaning": found.meaning}, False)
    if options.json:
        show(reports[0] if len(options.time or ()) == 1 else reports, as_json=True)


def export_command(options: Namespace) -> None:
    from ..workflows.exporting import export, export_at

    given = options.result, options.output, options.field, options.time, options.spin, options.overwrite
    paths = on_one_rank(lambda: export(*given) if options.at is None else export_at(options.at, *given))
    logger.info(
        f"wrote {paths[0]}" + (f" to {paths[-1]}" if len(paths) > 2 else f" and {paths[1]}" if paths[1:] else "")
    )


def info_command(options: Namespace) -> None:
    if options.file is None:
        with Team() as team:
            show(installation(team), options.json)
    else:
        show(on_one_rank(lambda: file_facts(options.file)), options.json)
