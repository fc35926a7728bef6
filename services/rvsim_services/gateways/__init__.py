"""Gateways from a served run to IEC 60870-5-104, Modbus TCP, HELICS and the browser.

Each is a plain gRPC client, and imports nothing of rvsim but `rvsim_api`. `link` holds the
connection and the points' present values, `control` sends commands and advances time, and
`point_map` gives the points their addresses. `iec104`, `modbus` and `federate` speak the protocols,
and `web` is the control room.
"""
