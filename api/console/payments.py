"""The pages of payments and their totals."""

from api.console.guard import closed_router

router = closed_router()
