// Registers on npm's modbus-serial. Each line of input is a request in JSON, and gets one line back.
const readline = require("node:readline");
const { ServerTCP } = require("modbus-serial");

const options = JSON.parse(process.argv[2]);
const words = new Map(); // by "unit table address"; any other is an illegal address
const state = { writes: [], frames_s: [], connections: 0, refused: [], ignored: [], power_kw: 0 };

// A battery on unit 71. While 1030 is 1, it follows the float32 at 1034, which is in watts of
// discharge with the low word first. It shows its power in input register 582.
function follow() {
  const setpoint = Buffer.alloc(4);
  setpoint.writeUInt16BE(words.get("71 holding 1035"), 0);
  setpoint.writeUInt16BE(words.get("71 holding 1034"), 2);
  const watts = words.get("71 holding 1030") === 1 ? Math.round(setpoint.readFloatBE()) : 0;
  words.set("71 input 582", watts & 0xffff);
  state.power_kw = -watts / 1000;
}

function keys(unit, table, address, count) {
  state.frames_s.push(performance.now() / 1000);
  return Array.from({ length: count }, (_, n) => `${unit} ${table} ${address + n}`);
}

function read(table, address, count, unit, answer) {
  const wanted = keys(unit, table, address, count);
  if (!wanted.every((key) => words.has(key))) return answer({ modbusErrorCode: 2 });
  const values = wanted.map((key) => words.get(key));
  if (state.late_ms) return setTimeout(answer, state.late_ms, null, values);
  answer(null, values);
}

function write(code, address, values, unit, answer) {
  const wanted = keys(unit, "holding", address, values.length);
  if (state.refused.includes(address)) return answer({ modbusErrorCode: 3 });
  state.writes.push([unit, code, address, ...values]);
  if (!state.ignored.includes(address)) wanted.forEach((key, n) => words.set(key, values[n]));
  if (options.battery) follow();
  answer(null);
}

const one = (table) => (address, unit, answer) =>
  read(table, address, 1, unit, (error, values) => answer(error, values?.[0]));
const many = (table) => (address, count, unit, answer) => read(table, address, count, unit, answer);

const server = new ServerTCP(
  {
    getHoldingRegister: one("holding"),
    getInputRegister: one("input"),
    getMultipleHoldingRegisters: many("holding"),
    getMultipleInputRegisters: many("input"),
    setRegister: (address, value, unit, answer) => write(6, address, [value], unit, answer),
    setRegisterArray: (address, values, unit, answer) => write(16, address, values, unit, answer),
  },
  { host: "127.0.0.1", port: options.port },
);

server.on("socketError", () => {});
server.on("serverError", (error) => {
  throw error;
});
server.on("initialized", () => {
  readline.createInterface({ input: process.stdin }).on("line", (line) => {
    const { put = {}, ...settings } = JSON.parse(line);
    Object.entries(put).forEach(([key, word]) => words.set(key, word));
    Object.assign(state, settings, { connections: server.socks.size });
    console.log(JSON.stringify(state));
  }).on("close", () => process.exit());
});
