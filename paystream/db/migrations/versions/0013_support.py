"""What the audit log and the sign-in keep."""

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    pass
