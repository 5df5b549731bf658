"""How many private values the rules keep, and how many harmless ones they lose.

`python -m tests.privacy.rates [FILE...]` prints both for each set of model-labelled cases.
A case's `secret` must not be stored; where it is null, the value must be stored whole. So that no
file holds what looks like a live key, {N} stands for N random capitals and digits, {aN} for
letters of both cases and digits, and {xN} for hex digits.
"""

import json
import random
import re
import string
import sys
from pathlib import Path

from tallygate.v1 import ingest_pb2
from tallygate.v1.admin_pb2 import OperatorConfig
from tallygate_emit import _privacy
from tallygate_server.core.kinds.analytics import PROPERTY_COLUMNS, EventRules
from tallygate_server.core.kinds.apps import AppRules
from tallygate_server.core.kinds.declaration import Policy
from tallygate_server.core.kinds.lowkey import BatchRules
from tallygate_server.core.rules.fields import Receipt
from tallygate_server.core.rules.vocabulary import load_vocabulary
from tallygate_server.settings import Settings
from tests.harness import bodies
from tests.ingest.ways import batch_message, event_message

SETS = sorted(Path(__file__).with_name("cases").glob("*.jsonl"))
POLICY = Policy(Settings(), load_vocabulary(), OperatorConfig, keyed_hash=str, app_with_key=str)
_EVENTS, _BATCHES, _APPS = EventRules(POLICY), BatchRules(POLICY), AppRules(POLICY)
_ALPHABETS = {
    "": string.ascii_uppercase + string.digits,
    "a": string.ascii_letters + string.digits,
    "x": "0123456789abcdef",
}


def cases(file):
    dice = random.Random(0)
    return [json.loads(_filled(line, dice)) for line in file.read_text("utf-8").splitlines()]


def _filled(line, dice):
    """A placeholder has the same filling in the value as in the secret."""
    for placeholder, alphabet, length in sorted(set(re.findall(r"(\{([ax]?)(\d+)\})", line))):
        line = line.replace(placeholder, "".join(dice.choices(_ALPHABETS[alphabet], k=int(length))))
    return line


def as_analytics_property(key, value):
    body = bodies.event(properties=bodies.properties(**{key: value}))
    row = _EVENTS.event(event_message(body), Receipt.now(), [])
    typed = {name: row[column] for column, name in PROPERTY_COLUMNS.items()}
    return (typed | json.loads(row["properties"])).get(key)


def as_lowkey_prop(key, value):
    (verdict,) = judge_batch(bodies.batch(events=[bodies.install_event(props={key: value})]))
    stored = json.loads(verdict.row["props"]).get(key)
    return json.loads(stored) if stored and isinstance(value, dict | list) else stored


def as_app_prop(key, value):
    batch = {"app_key": "app", "events": [{"name": "ran", "props_json": json.dumps({key: value})}]}
    (verdict,) = _APPS.judge(ingest_pb2.IngestEventsRequest(batches=[batch]), Receipt.now())
    return json.loads(verdict.row["props"]).get(key)


def as_emitted(key, value):
    return _privacy.scrubbed({key: value}).get(key)


WAYS = (as_analytics_property, as_lowkey_prop, as_app_prop, as_emitted)


def judge_batch(body, rules=_BATCHES):
    request = ingest_pb2.IngestInstallEventsRequest(batches=[batch_message(body)])
    return list(rules.judge(request, Receipt.now()))


def misjudged(all_cases, store):
    """The private cases that were kept, and the harmless ones that were lost."""
    kept, lost = [], []
    for case in all_cases:
        stored = store(case["key"], case["value"])
        if case["secret"] is None:
            if stored != case["value"]:
                lost.append(case)
        elif stored is not None and (stored == case["value"] or case["secret"] in str(stored)):
            kept.append(case)
    return kept, lost


def main(files):
    for file in files:
        own = cases(file)
        private = sum(case["secret"] is not None for case in own)
        for store in WAYS:
            kept, lost = misjudged(own, store)
            print(
                f"{file.stem}, {store.__name__}: kept {len(kept)} of {private} private,"
                f" lost {len(lost)} of {len(own) - private} harmless"
            )
            for case in kept + lost:
                print(f"    {case['key']}: {case['value']!r}")


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or SETS)
