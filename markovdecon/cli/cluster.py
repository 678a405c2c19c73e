"""A Dask cluster as an executor for ``simulate``."""

import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from markovdecon import __version__
from markovdecon.cli.building import users_modules
from markovdecon.compiled.storage import package_digest
from markovdecon.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")
# How long to wait for a scheduler to answer, or for it to have a worker.
WAIT_SECONDS = 10


def _release() -> str:
    return f"markovdecon {__version__} (source {package_digest()[:8]})"


def _call(release: str, packed: bytes) -> object:
    """Each task checks its worker, since one may join at any time."""
    if release != _release():
        raise InputError(f"a worker has {_release()}, but this is {release}: install the same on all")
    return pickle.loads(packed)()


def _threads(client: "Client") -> int:
    """How many threads the workers have, once there is a worker."""
    deadline = time.monotonic() + WAIT_SECONDS
    while not (threads := sum(client.nthreads().values())):
        if time.monotonic() > deadline:
            raise InputError(
                f"the Dask scheduler has had no workers for {WAIT_SECONDS} seconds: start some with "
                f"`dask worker {client.scheduler.address}`"
            )
        time.sleep(0.1)
    return int(threads)


class _Watched(Future[Result]):
    """A task's result. A wait for it that times out becomes an error once no worker is left to give it."""

    def __init__(self, task: Future[Result], client: "Client") -> None:
        super().__init__()
        self._task, self._client = task, client

    def cancel(self) -> bool:
        return self._task.cancel()

    def done(self) -> bool:
        return self._task.done()

    def result(self, timeout: float | None = None) -> Result:
        try:
            return self._task.result(timeout)
        except TimeoutError:
            if not self._task.done():
                _threads(self._client)
            raise


class _ByValue(Executor):
    """Sends each call as bytes, which the scheduler passes on without needing the user's classes."""

    def __init__(self, client: "Client", dumps: Callable[[object], bytes]) -> None:
        self._client, self._executor, self._dumps = client, client.get_executor(pure=False), dumps

    def submit(
        self, function: Callable[..., Result], /, *arguments: object, **options: object
    ) -> Future[Result]:
        try:
            packed = self._dumps(partial(function, *arguments, **options))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"the decoder and its system cannot be sent to the workers: {error}") from error
        return _Watched(self._executor.submit(_call, _release(), packed), self._client)


@contextmanager
def cluster(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on the scheduler at this address, and how many tasks keep it busy."""
    try:
        import cloudpickle
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('--scheduler needs Dask: install markovdecon with its "dask" extra') from None
    # The workers do not have the user's files.
    for module in users_modules():
        cloudpickle.register_pickle_by_value(module)
    try:
        client = Client(address, timeout=WAIT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        try:
            yield _ByValue(client, cloudpickle.dumps), 2 * _threads(client)
        except ImportError as error:
            raise InputError(
                f"a worker lacks a module ({error}): install it there, or import it at the top of your file"
            ) from error
        except KilledWorker as error:
            raise InputError(
                f"each worker that took a task died; see their logs, and check that they have {_release()}"
            ) from error
        except (CancelledError, OSError) as error:
            raise InputError(f"lost the Dask scheduler at {address}: {error}") from error
