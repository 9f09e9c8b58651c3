"""How a database and its topics know that they belong together."""
