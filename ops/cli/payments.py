"""`paystream payments`."""

import typer

app = typer.Typer(no_args_is_help=True, help="Lists and totals of payments, in every flow.")
