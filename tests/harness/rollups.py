"""A look at the rollups, which the core builds in its own time."""

import time

from tests.harness import databases


def rolled_up_days(gateway, table="analytics_events"):
    time.sleep(0.2)  # it is asked in a loop
    found = f"SELECT day FROM rollup_slices WHERE is_complete AND table_name = '{table}'"
    return {str(day) for (day,) in databases.run_sql(databases.url_of(gateway), found)}
