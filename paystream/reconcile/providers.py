"""Putting a flow's questions to its providers.

A provider is asked after our records were read, and work goes on in between. So a difference counts
only if no unread webhook may explain it, and our records are still the same afterwards.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from paystream.errors import SetupError, UnavailableError, describe
from paystream.kafka.record import Record
from paystream.reconcile.context import Run
from paystream.reconcile.flow import Flow
from paystream.reconcile.model import Difference, InFlight, Question, Unchecked, Verdict
from paystream.reconcile.report import LOG


async def compare_with_providers(run: Run, flow: Flow) -> None:
    done = 0

    async def answer(question: Question[Any]) -> Sequence[Verdict]:
        nonlocal done
        try:
            return await flow.compare(question)
        except SetupError:
            raise
        except Exception as error:  # no answer, or one so strange that it must not end the run
            return [Unchecked(describe(error), flow.reference(question.subject), is_failure=True)]
        finally:
            done += 1
            run.progress(f"Compared {done} of {flow.name} with their providers")

    for subjects in run.scratch.batches(flow.subjects):
        async with run.snapshot() as session:
            questions = await flow.questions(session, subjects)
        suspects = []
        answers = await asyncio.gather(*map(answer, questions))
        for question, verdicts in zip(questions, answers, strict=True):
            if any(isinstance(verdict, Difference) for verdict in verdicts):
                suspects.append((question, verdicts))
            else:
                _add(run, flow, question, verdicts)
        if suspects:
            await _confirm(run, flow, suspects)


async def _confirm(
    run: Run, flow: Flow, suspects: list[tuple[Question[Any], Sequence[Verdict]]]
) -> None:
    unread = await _unread(run, flow, {key for it, _ in suspects for key in it.log_keys})
    async with run.snapshot() as session:
        present = await flow.questions(session, list({it.subject for it, _ in suspects}))
    for question, verdicts in suspects:
        reference = flow.reference(question.subject)
        if question.log_keys & unread:
            verdicts = [InFlight("a webhook about it has yet to be read", reference)]
        elif question not in present:
            verdicts = [InFlight("it changed while it was being compared", reference)]
        _add(run, flow, question, verdicts)


async def _unread(run: Run, flow: Flow, keys: set[str]) -> set[str]:
    found: set[str] = set()

    def note(records: list[Record]) -> None:
        found.update(keys & {it.key.decode(errors="replace") for it in records if it.key})

    try:
        for intake in flow.intakes() if keys and run.has_log else ():
            await run.read_unread(intake.consumer, note)
    except UnavailableError as error:
        run.has_log = False
        run.report.add(flow.name, LOG, Unchecked(str(error), is_failure=True))
    return found


def _add(run: Run, flow: Flow, question: Question[Any], verdicts: Sequence[Verdict]) -> None:
    for verdict in verdicts:
        run.report.add(flow.name, question.provider, verdict)
