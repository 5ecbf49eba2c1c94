"""Reaching Spark: through a driver in this process, or through Spark Connect."""

import re
import secrets
import signal
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl

import pyarrow as pa
from pyspark.sql import SparkSession

from dr_engine.conventions.credentials import redacted, why_not_connected
from dr_engine.conventions.errors import OptionError, ResourceError


class Cluster(ABC):
    """A session, and the few things that the two kinds do differently."""

    def __init__(self, session: Any) -> None:
        self.session = session
        self._checkpoints: dict[str, Any] = {}

    def checkpoint(self, name: str, frame: Any) -> Any:
        """Compute a frame now as the view `name`, and forget its plan, which would otherwise grow with every step."""
        self._checkpoints[name] = stored = self.awaited(frame.localCheckpoint)
        stored.createOrReplaceTempView(name)
        return stored

    def drop(self, name: str) -> None:
        self.session.catalog.dropTempView(name)
        if name in self._checkpoints:
            self._free(self._checkpoints.pop(name))

    def collect(self, frame: Any) -> pa.Table:
        return self.awaited(frame.toArrow)

    def awaited(self, action: Callable[[], Any]) -> Any:
        """Do something that runs jobs."""
        return action()

    @contextmanager
    def cancelling(self) -> Iterator[str]:
        """A failure or interruption cancels the jobs that were started inside, and none of the caller's."""
        tag, (add, cancel, remove) = f"dr-engine-{secrets.token_hex(6)}", self._tagging()
        add(tag)
        try:
            yield tag
        except BaseException:
            with suppress(Exception):
                cancel(tag)
            raise
        finally:
            with suppress(Exception):
                remove(tag)

    def close(self) -> None:  # noqa: B027
        """End the session if it is ours."""

    @abstractmethod
    def tasks(self) -> int:
        """How many tasks keep the cluster busy."""

    @abstractmethod
    def _free(self, checkpoint: Any) -> None: ...

    @abstractmethod
    def is_lost(self, fault: Exception) -> bool: ...

    @abstractmethod
    def _tagging(self) -> tuple[Callable[[str], Any], ...]:
        """The functions that add a tag to this thread's jobs, cancel the jobs that have it, and remove it."""


class _InProcess(Cluster):
    def awaited(self, action: Callable[[], Any]) -> Any:
        """On a thread of its own, since PySpark answers an interruption by waiting for the job."""
        from pyspark.util import inheritable_thread_target

        with self.cancelling() as tag, ThreadPoolExecutor(1) as pool:
            work = pool.submit(inheritable_thread_target(self.session)(action))
            try:
                return work.result()
            finally:
                while not work.done():  # it may start another job yet
                    self.session.sparkContext.cancelJobsWithTag(tag)
                    wait([work], 0.5)

    @contextmanager
    def cancelling(self) -> Iterator[str]:
        with super().cancelling() as tag:
            try:
                yield tag
            except BaseException as fault:
                # Py4J would take the answer to an interrupted call for the next one's. It reconnects by itself.
                if not isinstance(fault, Exception | GeneratorExit):
                    with suppress(AttributeError):
                        self.session.sparkContext._gateway._gateway_client.get_thread_connection().close()
                raise

    def tasks(self) -> int:
        return int(2 * self.session.sparkContext.defaultParallelism)

    def _free(self, checkpoint: Any) -> None:
        checkpoint._jdf.logicalPlan().rdd().unpersist(False)

    def is_lost(self, fault: Exception) -> bool:
        from py4j.protocol import Py4JNetworkError

        return self.session.sparkContext._jsc is None or isinstance(fault, Py4JNetworkError | ConnectionError)

    def _tagging(self) -> tuple[Callable[[str], Any], ...]:
        context = self.session.sparkContext
        return context.addJobTag, context.cancelJobsWithTag, context.removeJobTag


class _Remote(Cluster):
    def __init__(self, session: Any, *, owned: bool = False) -> None:
        super().__init__(session)
        self._owned = owned

    def checkpoint(self, name: str, frame: Any) -> Any:
        """PySpark gives a checkpoint to the thread's active session, whichever session made it."""
        active = type(self.session)._active_session
        earlier, active.session = getattr(active, "session", None), self.session
        try:
            return super().checkpoint(name, frame)
        finally:
            active.session = earlier

    def tasks(self) -> int:
        partitions = self.session.conf.get("spark.sql.shuffle.partitions")  # Databricks also has "auto"
        return int(partitions) if partitions.isdigit() else 200

    def _free(self, checkpoint: Any) -> None:
        """The client tells the server when the last reference goes."""

    def is_lost(self, fault: Exception) -> bool:
        signs = "RETRIES_EXCEEDED|UNAVAILABLE|INVALID_HANDLE.SESSION|NO_ACTIVE_SESSION"
        return self.session.is_stopped or re.search(signs, str(fault).partition("\n\n")[0]) is not None

    def close(self) -> None:
        if self._owned:  # `stop` would also end a local server that the caller started
            with suppress(Exception):
                if self.session.release_session_on_close:
                    self.session.client.release_session()
            self.session.client.close()

    def _tagging(self) -> tuple[Callable[[str], Any], ...]:
        return self.session.addTag, self.session.interruptTag, self.session.removeTag


def cluster_of(source: Any) -> Cluster:
    """From a caller's session, or a URL."""
    if not isinstance(source, str):
        return _Remote(source) if _is_remote(source) else _InProcess(source)
    address, _, query = source.partition("?")
    remote = sys.modules.get("pyspark.sql.connect.session")  # loaded if there has been any such session
    active = SparkSession.getActiveSession() or (remote and remote.SparkSession.getActiveSession())
    if address.startswith("pyspark://") and _is_remote(active):
        if query:
            raise OptionError("A running Spark Connect session keeps its settings. Set them there, not in the URL.")
        return _Remote(active)
    try:
        return _connect(source) if source.startswith("sc://") else _InProcess(_own_session(address, query))
    except ImportError as fault:
        raise OptionError(f"{fault} Install dr-engine with its [spark] extra.") from None
    except Exception as fault:  # gRPC, Py4J and PySpark each have their own
        reason = why_not_connected(str(fault.__cause__ or fault).replace("\n", " ", 3)[:400], source)
        advice = (
            "Check the address and the token" if source.startswith("sc:") else "Check the master's address, and Java"
        )
        raise ResourceError(f"Cannot start Spark at {redacted(source)}: {reason}. {advice}.") from None


def _is_remote(session: Any) -> bool:
    return ".connect." in type(session).__module__


def _connect(url: str) -> Cluster:
    """Not through the builder, which would make this the process's active session."""
    from pyspark.sql.connect.client.retries import DefaultPolicy
    from pyspark.sql.connect.session import SparkSession as RemoteSession

    session = RemoteSession(url)
    session.release_session_on_close = ";session_id=" not in url  # that session is somebody else's
    patient = session.client.get_retry_policies()
    session.client.set_retry_policies([DefaultPolicy(max_retries=4)])  # a wrong address would take ten minutes
    session.conf.get("spark.sql.shuffle.partitions")
    session.client.set_retry_policies(patient)
    return _Remote(session, owned=True)


def _own_session(address: str, query: str) -> Any:
    """spark://host:port names a master; pyspark:// takes Spark's defaults. Settings follow a `?`.

    The session is a copy of any running one, so that it sees the temporary views and changes no setting. The context
    is left running, for other jobs in this process.
    """
    from pyspark import SparkConf, SparkContext

    settings = SparkConf().setAppName("dr-engine").setAll(parse_qsl(query))
    if address.startswith("spark://"):
        settings.setMaster(address)
    with _keeping_the_interrupt_handler():
        context = SparkContext.getOrCreate(settings)
    running = SparkSession.builder.getOrCreate()
    session = SparkSession(context, running._jsparkSession.cloneSession())
    fresh = running._jsparkSession.newSession().catalog()
    session.catalog.setCurrentCatalog(fresh.currentCatalog())  # a name means the same in every job
    session.catalog.setCurrentDatabase(fresh.currentDatabase())
    for name, value in [*parse_qsl(query), ("spark.sql.session.timeZone", "UTC")]:
        if session.conf.isModifiable(name):
            session.conf.set(name, value)
    return session


@contextmanager
def _keeping_the_interrupt_handler() -> Iterator[None]:
    """A new context installs its own, which cancels everyone's jobs."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
