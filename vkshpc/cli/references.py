"""The commands that compute the reference potentials, and score a functional on them."""

import logging
from argparse import Namespace

import numpy as np

from ..pictures.scores import score_figure
from ..workflows.references import compute_references
from ..workflows.score import Score, score
from ..workflows.stopping import stop_on_signals
from .report import show, show_table
from .workbench import check_plot, draw, functional_of

logger = logging.getLogger("vkshpc")


def references_command(options: Namespace) -> None:
    stop_on_signals()
    compute_references(options.output, options.set, options.cases, options.quick, options.max_minutes)
    logger.info(f"the references are in {options.output}; score a functional on them with `vkshpc score`")


def score_command(options: Namespace) -> None:
    if options.plot is not None:
        check_plot(options)
    name, scores = score(options.folder, functional_of(options.xc))
    columns = dict(zip(Score._fields, np.transpose([*scores.values()]), strict=True))
    if options.json:
        show({"functional": name, "case": [*scores]} | columns, as_json=True)
    else:
        show_table(f"{name} on the references, in Hartree", {"case": np.array([*scores])} | columns, digits=2)
    draw(options, lambda: score_figure(name, [*scores], columns))
