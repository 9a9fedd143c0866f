"""The connection to a Dask scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gprisk.errors import InputError, needs_extra

CONNECT_SECONDS = 10


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Yield a Dask client, or None if there is no address: then all work is done here."""
    if address is None:
        yield None
        return
    distributed = needs_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({str(error)[:100]}). Start one "
            "with `dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        yield client
