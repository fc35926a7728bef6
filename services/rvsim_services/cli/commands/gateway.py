from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option


def command(
    protocol: Annotated[
        Literal["iec104", "modbus", "helics", "web"], Argument(help="What to speak.")
    ],
    server: Annotated[str, Option(help="HOST:PORT of `rvsim serve`.")] = "127.0.0.1:50051",
    listen: Annotated[
        str | None,
        Option(help="HOST:PORT. Default: loopback, 2404, 5020 or 8080. Port 0 takes a free one."),
    ] = None,
    points: Annotated[
        Path | None,
        Option(help="The point map, a CSV file, written if there is none. Default: points.csv."),
    ] = None,
    run: Annotated[str, Option(help="The run's id. Default: the server's first.")] = "",
    controller: Annotated[
        str | None, Option(help="The gateway's name in the run. Default: the protocol's.")
    ] = None,
    lease: Annotated[
        list[str] | None,
        Option(help="Keep the run's method and other controllers off these controls, as tap:*."),
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="Refuse every command.")] = False,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback, where anybody can connect.")
    ] = False,
    token_file: Annotated[
        Path | None, Option(help="A file with the server's token. Default: RVSIM_TOKEN.")
    ] = None,
    ca: Annotated[
        Path | None, Option(help="Reach the server by TLS, trusting this PEM certificate.")
    ] = None,
    common_address: Annotated[
        int | None, Option(min=1, max=65534, help="IEC 104: the station's address. Default: 1.")
    ] = None,
    require_select: Annotated[
        bool, Option("--require-select", help="IEC 104: refuse commands that were not selected.")
    ] = False,
    time_tags: Annotated[
        Literal["changes", "all", "none"] | None,
        Option(help="IEC 104: which values carry a time. Default: changes, as is standard."),
    ] = None,
    unit: Annotated[
        int | None, Option(min=1, max=247, help="Modbus: the unit's id. Default: 1.")
    ] = None,
    word_order: Annotated[
        Literal["big", "little"] | None,
        Option(help="Modbus: `big`, the default, has a float's high word first."),
    ] = None,
    broker: Annotated[
        str | None, Option(help="HELICS: the broker's HOST:PORT. Default: 127.0.0.1:23404.")
    ] = None,
    core_type: Annotated[
        Literal["zmq", "tcp"] | None, Option(help="HELICS: the broker's type. Default: zmq.")
    ] = None,
    name: Annotated[
        str | None,
        Option(help="HELICS: the federate's name, which starts its keys. Default: rvsim."),
    ] = None,
    tls_cert: Annotated[
        Path | None, Option(help="Web: the page's certificate chain, as PEM.")
    ] = None,
    tls_key: Annotated[Path | None, Option(help="Web: its private key, as PEM.")] = None,
    tokens: Annotated[
        Path | None,
        Option(help="Web: a file with lines `read TOKEN` and `operate TOKEN`, for its visitors."),
    ] = None,
    host_name: Annotated[
        list[str] | None, Option(help="Web: a further name under which the page answers.")
    ] = None,
) -> None:
    """Offer a served run in IEC 60870-5-104, Modbus TCP, HELICS or a browser, until stopped."""
    given = dict(locals())
    from rvsim_services.cli.gateway import run_gateway

    run_gateway(given)
