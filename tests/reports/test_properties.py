"""The report that finds the keys of an app's properties."""

from tests.harness.apps import App, native_event


def test_each_key_counts_the_events_that_have_it(gateway):
    app, other = App(gateway), App(gateway)
    sent = [{"cached": True, 'a"b': {"nested": 1}}, {"cached": False}, {"cached": 0, "é": []}, {}]
    app.send(*(native_event(props=props) for props in sent), native_event(name="x", props={"y": 1}))
    other.send(native_event(props={"elsewhere": 1}))
    rows = gateway.report("properties", app=app.name, name="build")
    assert {row["key"]: row["events"] for row in rows} == {"cached": 3, 'a"b': 1, "é": 1, None: 1}
