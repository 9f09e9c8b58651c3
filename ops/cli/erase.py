"""`paystream erase`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ops.cli.shared import Actor, AsJson, DataDir, decision, with_services
from ops.terminal import cell, output, print_json, print_table

if TYPE_CHECKING:
    from paystream.operating.erasing import Erased
    from paystream.services import Services

app = typer.Typer()


@app.command()
def erase(
    reference: Annotated[str, typer.Argument(help="An id of the payment, such as cart:TOKEN.")],
    reason: Annotated[
        str | None, typer.Option(help="Why. It is kept in the journal. A preview needs none.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do it. It cannot be undone.")] = False,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Remove one payment's personal data. Without --yes, only show what would go."""
    from paystream.operating import dead_letters, erasing
    from paystream.operating.unused import Ties

    if yes and reason is None:
        raise typer.BadParameter("give one with --yes", param_hint="--reason")
    decided = decision(by, reason or "") if yes else None

    async def run(services: "Services") -> "tuple[Erased, int | None]":
        # A letter that is not indexed yet would bring its body in afterwards.
        await dead_letters.catch_up(services)
        await Ties(services).tie_letters()
        erased = await erasing.erase(services, reference, decided)
        return erased, services.settings.kafka_retention_days

    erased, retention_days = with_services(data_dir, run)
    if as_json:
        print_json({"is_preview": not yes, **vars(erased)})
        return
    output.print(f"{'Erased' if yes else 'This would erase'} from {cell(erased.reference)}:")
    rows = [{"personal data in": what, "count": count} for what, count in erased.removed.items()]
    print_table(rows, empty="Nothing: our tables hold no personal data of it.")
    ages_out = f"{retention_days} days after they came" if retention_days else None
    for note in erased.notes:
        output.print(note)
    output.print(
        f"Kafka deletes its copies of the webhooks {ages_out}."
        if ages_out
        else "Kafka keeps its copies of the webhooks for good: KAFKA_RETENTION_DAYS is not set."
    )
    if not yes:
        output.print("Nothing was changed. To erase, add --reason TEXT --yes.")
