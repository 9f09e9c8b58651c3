"""What PostgreSQL holds, whatever the table and however it is encoded."""

_TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"


async def holding(rig, *texts):
    """The tables in which any of these stands, as text or inside bytes, in any letter case."""
    found = set()
    for table in await rig.sql(_TABLES):
        held = repr(await rig.sql(f"TABLE {table['tablename']}")).lower()
        if any(text.lower() in held for text in texts):
            found.add(table["tablename"])
    return found
