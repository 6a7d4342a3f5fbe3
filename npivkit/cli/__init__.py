"""The `npivkit` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from npivkit.cli.arguments import parse
from npivkit.kernel.errors import NpivError
from npivkit.kernel.notes import NpivWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. On failure it prints one message, to stderr, and nothing else."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NpivWarning)
            arguments = parse(argv)
            output = arguments.command(arguments)
    except (NpivError, OSError) as error:
        print(f"npivkit: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("npivkit: interrupted", file=sys.stderr)
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"npivkit: warning: {message}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`; Python would flush again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
