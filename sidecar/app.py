"""Wiring the live sidecar together, and taking it apart again."""

from collections.abc import Coroutine, Iterator
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.registry import Collector

from sidecar.config.settings import Settings
from sidecar.config.values import Address
from sidecar.driver import Clocks, Driver
from sidecar.engine import Engine, Origin
from sidecar.events import INDEXER, NODE, Stopped
from sidecar.export.access import Access
from sidecar.export.http import Routes
from sidecar.export.metrics import EngineCollector, family
from sidecar.export.server import serve
from sidecar.incidents._writable import why_unwritable
from sidecar.incidents.lock import DirectoryLock
from sidecar.incidents.store import IncidentStore
from sidecar.indexer.client import IndexerClient
from sidecar.logs import log, log_anomaly, log_incident
from sidecar.node.client import NodeClient
from sidecar.recording.flight import FlightRecorder
from sidecar.recording.shelf import Shelf
from sidecar.retry import first_to_end

_LOCK_EVERY = 10.0
_FLUSH_TIMEOUT = 0.5  # for each of two writers; SIGTERM is answered within 2 s whatever the disk does


class App(Collector):
    def __init__(self, settings: Settings, clocks: Clocks | None = None, *, simulated: bool = False) -> None:
        self.settings = settings
        self.engine = Engine(settings.rules, settings.sources, log_anomaly, origin=Origin(simulated))
        self.driver = Driver(self.engine, clocks or Clocks())
        self.engine.incidents.listeners.append(log_incident)
        self.registry = CollectorRegistry()
        self.registry.register(EngineCollector(self.engine))
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.shelf = Shelf(settings.data_dir / "recordings", settings.flight_disk) if settings.data_dir else None
        self._lock = DirectoryLock(settings.data_dir) if settings.data_dir else None
        self.store: IncidentStore | None = None
        self.flight: FlightRecorder | None = None

    async def watch(self) -> None:
        """Until cancelled. If any part fails, all of it does: frozen books must never pass for healthy ones."""
        settings, driver = self.settings, self.driver
        node = NodeClient(settings, driver) if settings.node else None
        work: list[Coroutine[Any, Any, None]] = [driver.run(), *([node.run()] if node else [])]
        if settings.indexer:
            work.append(IndexerClient(settings.indexer, settings, driver, lambda: node.listed if node else []).run())
        log.info("watching %s", settings.describe_sources())
        try:
            if self.shelf is not None:
                self._take_directory()
                work.append(self._await_directory())
            driver.tick()
            await first_to_end(*work)
        finally:
            driver.send(Stopped())
            self._put_evidence_away()

    def serving(self) -> AbstractAsyncContextManager[Address]:
        addresses = {NODE: str(self.settings.node), INDEXER: str(self.settings.indexer)}
        routes = Routes(self.engine, self.registry, self.shelf, addresses, _read_clocks=self.driver._read_clocks)
        web_config = self.settings.web_config_file
        return serve(routes.application(), self.settings.listen, Access(web_config) if web_config else None)

    async def run(self) -> None:
        async with self.serving():
            await self.watch()

    def _take_directory(self) -> None:
        settings, incidents = self.settings, self.engine.incidents
        if settings.data_dir is None or self.shelf is None or self._lock is None or not self._lock.acquire():
            return
        if problem := why_unwritable(settings.data_dir):  # we go on, and each later write is tried all the same
            log.error("cannot keep evidence in %s: %s", settings.data_dir, problem)
        store = self.store = IncidentStore(settings.data_dir)
        stored, meanwhile = store.load(incidents.kept_per_class), incidents.newest_first()
        incidents.keep_earlier(stored)
        for incident in reversed(meanwhile):
            store.append(incident)
        flight = self.flight = FlightRecorder(
            self.engine, self.shelf, settings.flight_memory, settings.flight_interval, store.append
        )
        incidents.listeners += [store.append, flight.on_incident]
        self.driver.taps.append(flight)

    async def _await_directory(self) -> NoReturn:
        """Exiting would take the node's pod down with us, so we watch without the directory until it is free."""
        if self.store is None:
            log.error(
                "cannot keep evidence in %s while another sidecar uses it. Give each its own --data-dir.",
                self.settings.data_dir,
            )
        while True:
            await self.driver.sleep(_LOCK_EVERY)
            if self.store is None:
                self._take_directory()

    def _put_evidence_away(self) -> None:
        if self.flight and self.store and self._lock:
            self.flight.close(_FLUSH_TIMEOUT)
            self.store.writer.close(_FLUSH_TIMEOUT)
            self._lock.release()

    def collect(self) -> Iterator[Metric]:
        driver, store, flight = self.driver, self.store, self.flight
        lag = "The longest that the event loop was late in the past minute."
        yield family("dydx_sidecar_event_loop_lag_seconds", lag, [({}, driver.lag)])
        frozen = "Time that the process was not running, which counts against no source."
        yield family("dydx_sidecar_frozen_seconds_total", frozen, [({}, driver.frozen_seconds)])
        busy = "1 while another process holds the data directory, so that no evidence is saved."
        yield family("dydx_sidecar_data_dir_busy", busy, [({}, self._lock is not None and store is None)])
        errors = {"incidents": store.errors if store else 0, "recordings": flight.errors if flight else 0}
        yield family("dydx_sidecar_write_errors_total", "Evidence that could not be saved.", [({}, errors)], "what")
        results = {"saved": flight.saved if flight else 0, "rate_limited": flight.skipped if flight else 0}
        yield family(
            "dydx_sidecar_flight_recordings_total",
            "Serious incidents, by what the flight recorder did.",
            [({}, results)],
            "result",
        )
