"""The API's calls. They run in the asyncio thread, and hand all slow work to a run's threads."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from rvsim.arrays import Bools, Floats
from rvsim.loop.records import State
from rvsim.store.folder import RESULT_FILES
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server import changes, control, messages, past, requests, topology
from rvsim_services.server.jobs import Waiting
from rvsim_services.server.rejections import failed_precondition, not_found, quoted
from rvsim_services.server.run import ServedRun
from rvsim_services.server.runs import Runs

_PIECE_BYTES = 2**20


async def _job(run: ServedRun, work: Callable[..., Any], *arguments: Any) -> Any:
    """Run `work(run, *arguments)` in the run's job thread, and await its result."""
    return await asyncio.wrap_future(run.jobs.submit(partial(work, run, *arguments)))


def _active_state(run: ServedRun) -> State:
    run.check_alive()
    return run.loop.state


def _ask_advice(
    run: ServedRun, request: pb.GetAdviceRequest
) -> Waiting[tuple[Future[Floats], State, Bools]]:
    if run.frame.revision:  # asking does not open the first hour
        yield from run.wait_for_open_hour()
    state = replace(_active_state(run), frame=run.frame)
    held = run.authority.leased(but=request.controller)
    return run.adviser.ask(request.method, state, held), state, held


def _open_results(run: ServedRun, names: list[str], files: ExitStack) -> dict[str, IO[bytes]]:
    """Write and open the result files. An open file is unaffected if a newer one replaces it."""
    if run.clock.real_time and not (run.clock.paused or run.served.ended):
        raise failed_precondition(
            "writing results would hold up the clock; pause the run or let it finish"
        )
    run.write_results()
    found: dict[str, IO[bytes]] = {}
    for name in dict.fromkeys(names or RESULT_FILES):
        if name in RESULT_FILES:
            with suppress(FileNotFoundError):
                found[name] = files.enter_context((run.store.folder / name).open("rb"))
        if names and name not in found:
            raise not_found(f"the run has no {quoted(name)}; ask with no names for all that it has")
    return found


class GridService:
    """Each method is named after its call in rvsim.proto, and returns its response or bytes."""

    def __init__(self, runs: Runs) -> None:
        self._runs = runs

    def sign_of_life(self, request: Any) -> AbstractContextManager[None]:
        """Keep the controller that a request names alive while its call lasts."""
        name = getattr(request, "controller", "")
        return self._runs.get(request.run_id).authority.calling(name) if name else nullcontext()

    async def CreateRun(self, request: pb.CreateRunRequest) -> pb.CreateRunResponse:
        creating = self._runs.creator.submit(partial(self._runs.create, request))
        return pb.CreateRunResponse(
            run=await _job(await asyncio.wrap_future(creating), messages.run)
        )

    async def ListRuns(self, request: pb.ListRunsRequest) -> pb.ListRunsResponse:
        runs = await asyncio.gather(*(_job(run, messages.run) for run in self._runs.all()))
        return pb.ListRunsResponse(runs=runs)

    async def _after(self, run_id: str, work: Callable[..., None], *arguments: Any) -> pb.Run:
        await _job(run := self._runs.get(run_id), work, *arguments)
        return await _job(run, messages.run)

    async def GetRun(self, request: pb.GetRunRequest) -> pb.GetRunResponse:
        return pb.GetRunResponse(run=await _job(self._runs.get(request.run_id), messages.run))

    async def PauseRun(self, request: pb.PauseRunRequest) -> pb.PauseRunResponse:
        return pb.PauseRunResponse(run=await self._after(request.run_id, ServedRun.pause, True))

    async def ResumeRun(self, request: pb.ResumeRunRequest) -> pb.ResumeRunResponse:
        return pb.ResumeRunResponse(run=await self._after(request.run_id, ServedRun.pause, False))

    async def StopRun(self, request: pb.StopRunRequest) -> pb.StopRunResponse:
        return pb.StopRunResponse(run=await self._after(request.run_id, ServedRun.end))

    async def GetResults(
        self, request: pb.GetResultsRequest
    ) -> AsyncGenerator[pb.GetResultsResponse, None]:
        with ExitStack() as files:
            run, names = self._runs.get(request.run_id), list(request.names)
            for name, file in (await _job(run, _open_results, names, files)).items():
                while data := file.read(_PIECE_BYTES):
                    yield pb.GetResultsResponse(name=name, data=data)

    async def ListPoints(self, request: pb.ListPointsRequest) -> pb.ListPointsResponse:
        points = self._runs.get(request.run_id).points
        described = map(points.described, np.flatnonzero(points.chosen(request.points)).tolist())
        return await asyncio.to_thread(pb.ListPointsResponse, points=described)

    async def GetTopology(self, request: pb.GetTopologyRequest) -> pb.GetTopologyResponse:
        return await asyncio.to_thread(topology.described, self._runs.get(request.run_id).points)

    async def GetHistory(self, request: pb.GetHistoryRequest) -> pb.GetHistoryResponse:
        return await self._control(past.history, request)

    async def Read(self, request: pb.ReadRequest) -> bytes:
        # As a job, so that the relays have acted.
        return await self._with_frame(lambda run, _: (pb.ReadResponse(), run.latest()), request)

    def Subscribe(self, request: pb.SubscribeRequest) -> AsyncGenerator[Any, None]:
        return self._runs.get(request.run_id).feed.stream(request)

    async def GetForecast(self, request: pb.GetForecastRequest) -> pb.GetForecastResponse:
        run = self._runs.get(request.run_id)
        state = await _job(run, _active_state)
        return await asyncio.to_thread(messages.forecast, run.loop, state, request.by_bus)

    async def GetAdvice(self, request: pb.GetAdviceRequest) -> pb.GetAdviceResponse:
        run = self._runs.get(request.run_id)
        requests.method(request.method)
        coming, state, held = await _job(run, _ask_advice, request)
        settings = await asyncio.wrap_future(coming)
        return messages.advice(run.loop.study.system.ids, state, settings, held)

    async def _with_frame(self, work: Callable[..., Any], request: Any) -> bytes:
        """Run a job that gives a response and a sample, and put the asked points in its frame."""
        run = self._runs.get(request.run_id)
        mask = run.points.chosen(request.points)
        response, sample = await _job(run, work, request)
        response.lease_lapsed = run.authority.has_lapsed(request.controller)
        return run.feed.encoded(response, "frame", sample, mask)

    async def Register(self, request: pb.RegisterRequest) -> bytes:
        return await self._with_frame(control.register, request)

    async def Unregister(self, request: pb.UnregisterRequest) -> pb.UnregisterResponse:
        await self._control(control.unregister, request)
        return pb.UnregisterResponse()

    async def Step(self, request: pb.StepRequest) -> bytes:
        return await self._with_frame(control.step, request)

    async def Advance(self, request: pb.AdvanceRequest) -> bytes:
        return await self._with_frame(control.advance, request)

    async def _control(self, work: Callable[..., Any], request: Any) -> Any:
        return await _job(self._runs.get(request.run_id), work, request)

    async def Lease(self, request: pb.LeaseRequest) -> pb.LeaseResponse:
        return await self._control(control.lease, request)

    async def Select(self, request: pb.SelectRequest) -> pb.SelectResponse:
        return await self._control(changes.select, request)

    async def Operate(self, request: pb.OperateRequest) -> pb.OperateResponse:
        return pb.OperateResponse(receipt=await self._control(changes.operate, request))

    async def SetInjections(self, request: pb.SetInjectionsRequest) -> pb.SetInjectionsResponse:
        receipt = await self._control(changes.set_injections, request)
        return pb.SetInjectionsResponse(receipt=receipt)

    async def InjectFault(self, request: pb.InjectFaultRequest) -> pb.InjectFaultResponse:
        return pb.InjectFaultResponse(receipt=await self._control(changes.inject_fault, request))
