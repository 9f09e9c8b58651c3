"""Lists and totals of payments, under `/v1`."""

from fastapi import APIRouter

router = APIRouter()
