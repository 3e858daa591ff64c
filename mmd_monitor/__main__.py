"""The command `mmd-monitor`, or `python -m mmd_monitor`. Slow imports wait until the arguments have been parsed."""

import argparse
import io
import math
import sys
from collections.abc import Sequence

from ._command import BadInput, tell
from ._version import __version__

_FILE_TYPES = ".npy, .npz, .pt, .csv, .tsv or .parquet file, or a folder of images"


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mmd-monitor", description="How far samples are from the real data.")
    parser.add_argument("--version", action="version", version=__version__)
    compare = parser.add_subparsers(dest="command", required=True).add_parser(
        "compare",
        help="compare generated with real samples",
        description="Compares each set of generated samples with the real ones, and ranks several by their score.",
        epilog="The exit status is 0, or 1 if --check or --epsilon fails for any GENERATED, or 2 if any input is bad.",
    )
    add = compare.add_argument
    add("real", metavar="REAL", help=f"a {_FILE_TYPES}, or a saved reference")
    add("generated", metavar="GENERATED", nargs="+", help="the same, except a saved reference")
    add("--holdout", metavar="FILE", help="real data that the model was not trained on, to test for overfitting")
    add("--html", metavar="FILE", help="write a page to look at and share")
    add("--real-samples", action="store_true", help="show some real samples on that page, and the copies of them")
    add("--check", action="store_true", help="exit with 1 if a verdict is 'different', as it is for copies too")
    add(
        "--epsilon",
        type=positive_number,
        metavar="E",
        help="exit with 1 unless each safe bound is under E, such as 0.01; copies and other counted faults fail too",
    )
    add("--json", action="store_true", help="print only a list, with one object for each generated path")
    add("--plot", metavar="FILE", help="write the diagnostic figure, with real samples, as .png, .pdf or .svg")
    add("--save", metavar="FILE", help="write the prepared real side, with real rows, to be given as REAL next time")
    add("--features", metavar="MODEL", help="compare images by a pretrained model, such as facebook/dinov2-small")
    add("--metrics", action="store_true", help="add the Fréchet distance, KID, precision, recall, density and coverage")
    kinds = ("vectors", "series", "images", "embedding")
    add("--kind", choices=kinds, help="what the samples are, in place of a guess")
    add("--seed", type=int, help="seeds the split of the real samples; the default is 0")

    add = compare.add_argument_group(
        "what is where", "A NAME is a column, an entry of a file, or 'folder'."
    ).add_argument
    add("--key", metavar="NAME", help="the entry of a .npz or .pt file that holds the samples")
    add("--labels", metavar="NAME", help="the class of each sample, on both sides")
    add("--groups", metavar="NAME", help="the patient, speaker or customer of each real sample")
    add("--condition", metavar="NAME", action="append", help="what each sample was asked to follow; may be repeated")

    add = compare.add_argument_group("recordings", "A table's recordings are separated by --groups.").add_argument
    add("--window", type=int, metavar="N", help="the data is recordings, which are compared N steps at a time")
    add("--time", metavar="NAME", help="the column that orders the rows of a table")
    add("--sample-rate", type=positive_number, metavar="HZ", help="the steps per second, for findings in Hz")

    add = compare.add_argument_group("how files are read").add_argument
    add("--size", type=int, metavar="N", help="scale and crop images to N by N pixels")
    add("--decimal", choices=("point", "comma"), help="in a CSV whose numbers leave that open")
    add("--dates", choices=("day-first", "month-first"), help="in a CSV whose dates leave that open")
    add(
        "--header",
        choices=("yes", "no"),
        help="whether a CSV starts with the names of its columns, in place of a guess",
    )
    add("--encoding", metavar="NAME", help="of all CSV files, if that is not UTF-8; such as cp1252 or utf-16")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A report has characters that an ASCII terminal cannot show.
    from ._command.compare import run

    try:
        return run(options)
    except BadInput as error:
        tell(str(error))
        return 2
    except BrokenPipeError:
        return 141  # As for any program that SIGPIPE has ended.
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
