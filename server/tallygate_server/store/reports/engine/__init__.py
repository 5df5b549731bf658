"""The report engine. It turns a declaration and a query into SQL, and the database counts.

A `Source` names the fields of some records, and a `Report` names a source and its figures.
"""
