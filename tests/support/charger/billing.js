// A billing system. ocpp-rpc checks every message both ways against the published schemas, and it
// takes nothing from a station before its boot. It prints a JSON line for each event, and takes
// calls to make, as `[action, payload]`, on standard input.
const readline = require("node:readline");
const { RPCServer, createRPCError } = require("ocpp-rpc");

let { port, protocol, password, nextId } = JSON.parse(process.argv[2]);
const server = new RPCServer({ protocols: [protocol], strictMode: true });
const say = (event, more) => console.log(JSON.stringify({ event, ...more }));
const now = () => new Date().toISOString();
const accepted = { [protocol === "ocpp1.6" ? "idTagInfo" : "idTokenInfo"]: { status: "Accepted" } };

const answers = {
  BootNotification: () => ({ status: "Accepted", currentTime: now(), interval: 300 }),
  Heartbeat: () => ({ currentTime: now() }),
  Authorize: () => accepted,
  StartTransaction: () => ({ ...accepted, transactionId: nextId++ }),
  TransactionEvent: ({ idToken }) => (idToken ? accepted : {}),
};
let station;
let booted = false;

server.auth((accept, reject, given) => (String(given.password) === password ? accept() : reject(401)));
server.on("client", (client) => {
  station = client;
  for (const event of ["strictValidationFailure", "badMessage"]) {
    client.on(event, ({ error }) => say("invalid", { cause: String(error) }));
  }
  client.handle(({ method, params }) => {
    booted ||= method === "BootNotification";
    if (!booted) {
      say("invalid", { cause: `${method} before a boot` });
      throw createRPCError("SecurityError");
    }
    const answer = answers[method]?.(params) ?? {};
    say(method, { params, answer });
    return answer;
  });
});

async function main() {
  await server.listen(port, "127.0.0.1");
  say("listening");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    say("answer", { answer: await station.call(...JSON.parse(line)).catch(String) });
  }
  await server.close({ awaitPending: true });
  process.exit();
}

main();
