"""The errors that Paystream raises on purpose."""


class PaystreamError(Exception):
    """Its message is safe to log and to print."""


class SetupError(PaystreamError):
    """A setting or the deployment is wrong: stop, and say what to mend."""


class UnavailableError(PaystreamError):
    """Kafka, PostgreSQL or the registry did not answer: try again."""


class SealedError(UnavailableError):
    """No key opens one stored secret. It passes when the key is put back."""


class CallError(PaystreamError):
    """An outside call brought no answer."""


class NotSentError(CallError):
    """No connection was made, so the receiver saw nothing."""


class NoReplyError(CallError):
    """The request may have arrived."""


class SignatureError(PaystreamError):
    """A webhook is not from whom it claims."""


class UnusableError(PaystreamError):
    """Input is authentic, but cannot be acted on."""


class PastLimitError(UnusableError):
    """It is larger than a stated limit, or holds what must not be stored."""


class OperatorError(PaystreamError):
    """An operator asked for something that cannot be done."""


class BadTimeError(OperatorError):
    """It is no time, or could be either of two."""


class NotFoundError(OperatorError):
    """There is no such thing."""


class RefusedError(OperatorError):
    """A rule about money forbids it. Under an idempotency key, that is final."""


class BusyError(OperatorError):
    """A queue is full: try again later."""


def describe(error: BaseException) -> str:
    """Name an error for a log or a dead letter.

    A stranger's message may quote the data that caused it, so only its type and place are given.
    """
    if isinstance(error, PaystreamError):
        return str(error)
    frame = error.__traceback__
    if frame is None:
        return type(error).__name__
    while frame.tb_next:
        frame = frame.tb_next
    module = frame.tb_frame.f_globals.get("__name__")
    return f"{type(error).__name__} in {module}, line {frame.tb_lineno}"
