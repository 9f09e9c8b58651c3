"""What a new user sees first."""

from typer.main import get_command

from ops.cli.commands import app
from ops.cli.help import PANELS
from tests.support.commands import run_forked


def test_every_command_is_in_a_panel_and_no_flag_seems_to_take_a_value(tmp_path):
    top, nested = (run_forked([*it, "--help"], {}, tmp_path).stdout for it in ([], ["dlq", "show"]))

    assert set(get_command(app).commands) == {name for names in PANELS.values() for name in names}
    assert all(title in top for title in PANELS)
    assert ("--reveal" in nested, "bool" in top + nested) == (True, False)


def test_a_command_before_dev_is_up_says_what_to_start(tmp_path):
    result = run_forked(["status"], {}, tmp_path)

    assert (result.returncode, "start `paystream dev`" in result.stderr) == (2, True)
