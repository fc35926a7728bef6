"""A distribution grid in pandapower, coupled to bus 4 of a transmission grid in rvsim.

It takes that bus's voltage, and gives back the power that it draws. See docs/gateways.md.

The feeder is CIGRE's medium-voltage grid. Start each line in a terminal of its own:

    rvsim serve examples/helics/transmission.toml --out coupled
    helics_broker --federates=2 --local_interface=127.0.0.1 --port=23404
    rvsim gateway helics --broker 127.0.0.1:23404 --points examples/helics/points.csv
    python examples/helics/feeder.py [BROKER_HOST:PORT] [HOURS]
"""

import math
import sys

import helics
import pandapower
import pandapower.networks

TICK_SECONDS = 900


def join(broker: str) -> helics.HelicsValueFederate:
    host, port = broker.split(":")
    info = helics.helicsCreateFederateInfo()
    options = f"--broker_address={host} --brokerport={port} --local_interface=127.0.0.1"
    helics.helicsFederateInfoSetCoreInitString(info, options)
    return helics.helicsCreateValueFederate("feeder", info)


def main(broker: str = "127.0.0.1:23404", hours: str = "24") -> None:
    net = pandapower.networks.create_cigre_network_mv()
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 50.0  # so the voltage matters
    federate = join(broker)
    voltage = federate.register_subscription("rvsim/voltage:4")
    p_mw, q_mvar = (federate.register_publication(key, "double") for key in ("p_mw", "q_mvar"))
    federate.enter_executing_mode()
    seconds = 0.0
    while seconds < 3600 * float(hours):
        tick = int(seconds // TICK_SECONDS)
        if math.isfinite(vm_pu := voltage.double):  # NaN: no solution, or no server
            net.ext_grid["vm_pu"] = vm_pu
            net.load["scaling"] = 0.75 - 0.25 * math.cos(tick * math.pi / 48)
            pandapower.runpp(net, numba=False)
            p_mw.publish(float(net.res_ext_grid.p_mw.sum()))
            q_mvar.publish(float(net.res_ext_grid.q_mvar.sum()))
        # A new voltage is granted at once, so the two grids iterate until the dead bands stop them.
        seconds = federate.request_time((tick + 1) * TICK_SECONDS)
        if seconds >= (tick + 1) * TICK_SECONDS:
            clock = f"{tick // 4:02}:{tick % 4 * 15:02}"
            print(clock, f"{vm_pu:.5f} pu {net.res_ext_grid.p_mw.sum():.3f} MW", flush=True)
    federate.disconnect()


if __name__ == "__main__":
    main(*sys.argv[1:])
