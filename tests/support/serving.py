"""One stand-in on a thread of its own, for a test that needs no whole sandbox."""

from contextlib import contextmanager

from ops.sandbox.host import PROVIDERS, running_sandbox


@contextmanager
def serving(provider):
    with running_sandbox({kind.url_setting: "" for kind in PROVIDERS}) as sandbox:
        sandbox.providers[type(provider)] = provider
        sandbox.run(provider.start())
        yield provider
