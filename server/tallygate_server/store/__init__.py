"""All SQL. SQLite, PostgreSQL and Citus behave alike behind these modules."""
