"""The obvious program: parse the JSON, and commit it through the ORM once a request.

It syncs as Tallygate does, and neither validates nor scrubs. `/empty` is aiohttp's ceiling.
"""

import json
import sys
from datetime import datetime
from typing import Any

import sqlalchemy as sa
import uvloop
from aiohttp import web
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column


class Base(DeclarativeBase):
    pass


class Event(Base):
    __tablename__ = "events"

    event_id: Mapped[str] = mapped_column(primary_key=True)
    event_name: Mapped[str]
    occurred_at: Mapped[datetime] = mapped_column(index=True)
    installation_id: Mapped[str]
    instance_id: Mapped[str]
    session_id: Mapped[str | None]
    deployment_mode: Mapped[str]
    commit_hash: Mapped[str]
    app_version: Mapped[str]
    platform: Mapped[str]
    properties: Mapped[dict[str, Any]] = mapped_column(sa.JSON)


def main(port: str, url: str) -> None:
    engine = sa.create_engine(url)
    if engine.name == "sqlite":

        @sa.event.listens_for(engine, "connect")
        def be_durable(connection: Any, _: object) -> None:
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")

    Base.metadata.create_all(engine)

    async def collect(request: web.Request) -> web.Response:
        with Session(engine) as session, session.begin():
            session.add_all(map(_to_row, json.loads(await request.read())))
        return web.json_response({})

    async def empty(request: web.Request) -> web.Response:
        await request.read()
        return web.Response()

    app = web.Application()
    app.add_routes([web.post("/collect", collect), web.post("/empty", empty)])
    web.run_app(
        app, host="127.0.0.1", port=int(port), access_log=None, loop=uvloop.new_event_loop()
    )


def _to_row(event: dict[str, Any]) -> Event:
    return Event(
        event_id=event["eventId"],
        event_name=event["eventName"],
        occurred_at=datetime.fromisoformat(event["occurredAt"]),
        installation_id=event["installationId"],
        instance_id=event["instanceId"],
        session_id=event.get("sessionId"),
        deployment_mode=event["deploymentMode"],
        commit_hash=event["commitHash"],
        app_version=event["appVersion"],
        platform=event["platform"],
        properties=event["properties"],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
