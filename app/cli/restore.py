"""`celltide restore`."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.backup import DataDir, RedisUrl, opened_store
from app.cli.terminal import working
from app.runtime import publishing
from app.settings import Settings
from app.store import backup


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `celltide backup` wrote.")],
    data_dir: DataDir = None,
    redis_url: RedisUrl = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite networks that exist.")
    ] = False,
    without_push: Annotated[
        bool, typer.Option("--without-push", help="Leave out the push targets.")
    ] = False,
) -> None:
    """Bring back a backup's networks, each with every cell on. The service may be running."""
    with opened_store(Settings.load(data_dir=data_dir, redis_url=redis_url)) as store:
        with working("Restoring"):
            manifest = backup.restore(store, file, replace=replace, push=not without_push)
        print(f"Restored the backup made at {manifest.created_at.isoformat(timespec='seconds')}.")
        for name in manifest.networks:
            with working(f"Waking the cells of {name}"):
                publishing.wake(store, name)
            head = store.view(name).head
            if head.missing:
                print(f"{name}: still lacks {', '.join(head.missing)}")
            else:
                print(f"{name}: woke every cell, and goes on from version {head.version}")
