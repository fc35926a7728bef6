// A controller built from rvsim.proto alone: npm install && node controller.js HOST:PORT [PROTO]
// It switches each bank to the step nearest its bus's reactive load, while its budget lasts.

const path = require("node:path");
const { randomUUID } = require("node:crypto");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const [address, proto = path.join(__dirname, "../../proto/rvsim_api/v1/rvsim.proto")] =
  process.argv.slice(2);
const definition = loader.loadSync(proto, { enums: String, longs: Number, defaults: true });
const { GridService } = grpc.loadPackageDefinition(definition).rvsim_api.v1;
const controller = "node";

function commandsFor(banks, frame) {
  const good = frame.measurements.filter((m) => m.quality === "QUALITY_GOOD");
  const now = new Map(good.map((m) => [m.id, m.value]));
  return banks.flatMap(({ id, buses, device }) => {
    const nearest = Math.round((now.get(`load_q:${buses[0]}`) - device.zeroValue) / device.stepValue);
    const position = Math.max(device.firstPosition, Math.min(nearest, device.lastPosition));
    const steps = Math.abs(position - now.get(`position:${id}`)); // NaN if a value is missing
    const affordable = (device.countsSteps ? steps : 1) <= now.get(`budget:${id}`);
    return steps > 0 && affordable ? [{ control: id, setPosition: position }] : [];
  });
}

async function main(stub) {
  const call = (name, request) => promisify(stub[name]).call(stub, request);
  await promisify(stub.waitForReady).call(stub, Date.now() + 60_000);
  const banks = (await call("ListPoints", {})).points.filter((p) => p.kind === "POINT_KIND_SHUNT");
  let { frame } = await call("Register", { controller });
  let [lossMwh, moves, finished, closed] = [0, 0, false];
  while (!finished) {
    const commands = commandsFor(banks, frame);
    if (commands.length) {
      const { receipt } = await call("Operate", { controller, commandId: randomUUID(), commands });
      for (const r of receipt.refusals) console.log(`${r.control}: ${r.reason}: ${r.detail}`);
      moves += receipt.charged;
    }
    ({ closed, frame, finished } = await call("Step", { controller, step: frame.step }));
    lossMwh += closed.lossMw ?? 0;
  }
  console.log(JSON.stringify({ loss_mwh: lossMwh, actions: moves }));
}

if (!address) {
  console.error("usage: node controller.js HOST:PORT [PROTO]");
  process.exit(2);
}
// gRPC would send even a call to this machine through `http_proxy`.
const local = /^(localhost|127(\.\d+){3}|\[::1\]):/i.test(address);
const options = { "grpc.enable_http_proxy": local ? 0 : 1 };
const stub = new GridService(address, grpc.credentials.createInsecure(), options);
main(stub)
  .catch((error) => {
    console.error(error.message);
    process.exitCode = 1;
  })
  .finally(() => stub.close());
