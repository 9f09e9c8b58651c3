"""The `paystream` command."""

import gc


def main() -> None:
    # At the default of 700, collecting takes a third of the start-up, and finds nothing.
    gc.set_threshold(50_000)
    from ops.cli.commands import run

    try:
        run()
    finally:
        gc.freeze()  # the interpreter would walk every object once more on its way out
