"""How a connection to each kind of database is set up."""
