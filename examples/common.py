"""The command line that the examples share."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import lisco_core
from lisco_core.problems.build import build_nlp
from lisco_core.training.options import TrainingOptions


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--train", type=float, metavar="SECONDS", help="train for this long first")
    choice.add_argument("--bundle", type=Path, help="solve with a bundle that `lisco train` made")
    choice.add_argument("--write", type=Path, metavar="FILE", help="write the document as JSON, and stop")
    return parser


def make_solver(document: dict[str, Any], arguments: argparse.Namespace) -> lisco_core.Solver:
    """Untrained unless the options say otherwise. With --write, the program ends here."""
    if arguments.write:
        arguments.write.write_text(json.dumps(document), encoding="utf-8")
        print(f"Next: lisco train {arguments.write} --output {arguments.write.with_suffix('.lisco')}")
        sys.exit()
    if arguments.train is None:
        return lisco_core.load(arguments.bundle or document)
    from lisco_core.training.run import train  # imports torch, which solving does not need

    nlp = build_nlp(document)
    return lisco_core.Solver(nlp, train(nlp, TrainingOptions(time_budget_s=arguments.train)).model)


def require_solved(answer: lisco_core.Answer) -> lisco_core.Answer:
    if not answer.certificate.certified:
        sys.exit(f"{answer.status}: {answer.message}")
    return answer


def summary(answer: lisco_core.Answer) -> str:
    return (
        f"solved by {answer.solved_by} in {answer.solve_time_ms:.2f} ms, KKT error {answer.certificate.kkt_error:.1e}"
    )


def figure(**options: Any) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit("The plot needs matplotlib: pip install matplotlib")
    return Figure(layout="constrained", **options)
