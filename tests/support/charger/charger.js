// A three-phase charger with a car that draws what it is offered, and in 2.1 discharges too.
// ocpp-rpc checks every message both ways against the published schemas. It prints a JSON line for
// each event, and takes the words `plug`, `unplug` and `waver` on standard input.
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");
const { RPCClient, createValidator } = require("ocpp-rpc");

const { ca, ...login } = JSON.parse(process.argv[2]);
const old = login.protocols[0] === "ocpp1.6";
const twoWay = login.protocols[0] === "ocpp2.1";
const CARD = "CARD-7731";
const HARDWARE_AMPS = 32;

console.warn = () => {}; // its validator remarks on the style of every 2.1 schema

// ocpp-rpc 2.2.1 ships the 2.1 schemas under other names than its validator looks for.
const schemas21 = () =>
  require("ocpp-rpc/lib/schemas/ocpp2_1.json").map((schema) => ({
    ...schema,
    $id: schema.$id.replace(/Request$/, ".req").replace(/Response$/, ".conf"),
  }));

const client = new RPCClient({
  ...login,
  strictMode: true,
  strictModeValidators: twoWay ? [createValidator("ocpp2.1", schemas21())] : [],
  backoff: { initialDelay: 100, maxDelay: 200 },
  wsOpts: { ca },
});
const say = (event, more) => console.log(JSON.stringify({ event, ...more }));
const now = () => new Date().toISOString();
const send = (method, body) => client.call(method, body).catch(() => null);

const profiles = new Map();
const settings = new Map([
  [old ? "MeterValueSampleInterval" : "TxUpdatedInterval", "60"],
  [old ? "MeterValuesSampledData" : "TxUpdatedMeasurands", "Energy.Active.Import.Register"],
]);
const [INTERVAL, MEASURANDS] = settings.keys();
let transaction = null;
let busy = false;
let meterWh = 50000;
let seqNo = 0;
let mayDischarge = false;

function amps() {
  if (transaction === null) return 0;
  for (const purpose of ["TxProfile", "TxDefaultProfile"]) {
    for (const profile of profiles.values()) {
      const schedule = [profile.chargingSchedule].flat()[0];
      const age = (Date.now() - Date.parse(schedule.startSchedule)) / 1000;
      const running = !(age < 0 || age >= schedule.duration);
      if (profile.chargingProfilePurpose === purpose && running) {
        const { limit, setpoint } = schedule.chargingSchedulePeriod[0];
        const value = mayDischarge ? (setpoint ?? limit) : limit;
        return schedule.chargingRateUnit === "W" ? value / (3 * 230) : value;
      }
    }
  }
  return HARDWARE_AMPS;
}

function meterValue() {
  const watts = Math.max(amps(), 0) * 3 * 230;
  const samples = old
    ? [
        { value: String(meterWh) },
        { measurand: "Power.Active.Import", value: String(watts / 1000), unit: "kW" },
      ]
    : [
        { value: meterWh / 1000, unitOfMeasure: { unit: "Wh", multiplier: 3 } },
        ...["L1", "L2", "L3"].map((phase) => ({ measurand: "Power.Active.Import", phase, value: watts / 3 })),
      ];
  if (twoWay) {
    samples.push({ measurand: "Power.Active.Export", value: Math.max(-amps(), 0) * 3 * 230 });
    samples.push({ measurand: "SoC", value: 60, location: "EV" });
  }
  const wanted = (sample) => !sample.measurand || settings.get(MEASURANDS).includes(sample.measurand);
  return [{ timestamp: now(), sampledValue: samples.filter(wanted) }];
}

function transactionEvent(eventType, triggerReason, more) {
  const transactionInfo = { transactionId: transaction };
  const body = { eventType, triggerReason, timestamp: now(), seqNo: seqNo++, transactionInfo };
  return send("TransactionEvent", { ...body, meterValue: meterValue(), ...more });
}

function meter() {
  say("drawing", { amps: amps() });
  if (transaction === null) return;
  if (old) send("MeterValues", { connectorId: 1, transactionId: transaction, meterValue: meterValue() });
  else transactionEvent("Updated", "MeterValuePeriodic");
}

function status() {
  return send(
    "StatusNotification",
    old
      ? { connectorId: 1, errorCode: "NoError", status: busy ? "Charging" : "Available" }
      : { evseId: 1, connectorId: 1, timestamp: now(), connectorStatus: busy ? "Occupied" : "Available" },
  );
}

async function plug() {
  const idToken = { idToken: CARD, type: "ISO14443" };
  const answer = await send("Authorize", old ? { idTag: CARD } : { idToken });
  const verdict = (answer.idTagInfo ?? answer.idTokenInfo).status;
  say("card", { status: verdict });
  if (verdict !== "Accepted") return;
  busy = true;
  if (old) {
    const start = { connectorId: 1, idTag: CARD, meterStart: meterWh, timestamp: now() };
    transaction = (await send("StartTransaction", start)).transactionId;
  } else {
    transaction = `stay-${seqNo}`;
    await transactionEvent("Started", "Authorized", { evse: { id: 1, connectorId: 1 }, idToken });
  }
  meterWh += 250;
  await status();
  if (twoWay) await needs();
}

// The car starts one-way, and negotiates again when it is allowed to discharge.
function needs() {
  const chargingNeeds = {
    requestedEnergyTransfer: mayDischarge ? "AC_BPT" : "AC_three_phase",
    availableEnergyTransfer: ["AC_three_phase", "AC_BPT"],
    v2xChargingParameters: { maxChargePower: 11000, maxDischargePower: 9000 },
  };
  return send("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds });
}

async function unplug() {
  busy = false;
  if (old) await send("StopTransaction", { transactionId: transaction, meterStop: meterWh, timestamp: now() });
  else await transactionEvent("Ended", "EVDeparted");
  transaction = null;
  for (const [id, profile] of profiles) if (profile.transactionId) profiles.delete(id);
  await status();
}

// A status from before the transaction, which arrives during it.
async function waver() {
  busy = false;
  await status();
  busy = true;
  say("wavered");
}

const handlers = {
  SetChargingProfile({ csChargingProfiles, chargingProfile }) {
    const profile = csChargingProfiles ?? chargingProfile;
    const stray = profile.chargingProfilePurpose === "TxProfile" && profile.transactionId !== transaction;
    if (stray || profile.stackLevel > 0) return { status: "Rejected" };
    profiles.set(profile.chargingProfileId ?? profile.id, profile);
    setImmediate(meter);
    return { status: "Accepted" };
  },
  ClearChargingProfile(request) {
    const purpose = (request.chargingProfileCriteria ?? request).chargingProfilePurpose;
    const before = profiles.size;
    profiles.delete(request.id ?? request.chargingProfileId);
    for (const [id, profile] of profiles) if (profile.chargingProfilePurpose === purpose) profiles.delete(id);
    setImmediate(meter);
    return { status: profiles.size < before ? "Accepted" : "Unknown" };
  },
  NotifyAllowedEnergyTransfer({ transactionId, allowedEnergyTransfer }) {
    if (transactionId !== transaction) return { status: "Rejected" };
    mayDischarge = allowedEnergyTransfer.includes("AC_BPT");
    setImmediate(needs);
    return { status: "Accepted" };
  },
  UpdateDynamicSchedule({ chargingProfileId, scheduleUpdate }) {
    const profile = profiles.get(chargingProfileId);
    if (profile?.chargingProfileKind !== "Dynamic") return { status: "Rejected" };
    Object.assign(profile.chargingSchedule[0].chargingSchedulePeriod[0], scheduleUpdate);
    setImmediate(meter);
    return { status: "Accepted" };
  },
  TriggerMessage({ requestedMessage }) {
    setImmediate(requestedMessage === "StatusNotification" ? status : meter);
    return { status: "Accepted" };
  },
  GetConfiguration: ({ key }) => ({
    configurationKey: key.map((name) => ({ key: name, readonly: false, value: settings.get(name) })),
  }),
  ChangeConfiguration({ key, value }) {
    if (!settings.has(key)) return { status: "NotSupported" };
    settings.set(key, value);
    return { status: "Accepted" };
  },
  GetVariables: ({ getVariableData }) => ({
    getVariableResult: getVariableData.map((asked) => ({
      ...asked,
      attributeStatus: settings.has(asked.variable.name) ? "Accepted" : "UnknownVariable",
      attributeValue: settings.get(asked.variable.name),
    })),
  }),
  SetVariables: ({ setVariableData }) => ({
    setVariableResult: setVariableData.map(({ component, variable, attributeValue }) => {
      const { status } = handlers.ChangeConfiguration({ key: variable.name, value: attributeValue });
      return { component, variable, attributeStatus: status === "Accepted" ? status : "UnknownVariable" };
    }),
  }),
};

async function main() {
  for (const [method, handler] of Object.entries(handlers)) {
    client.handle(method, ({ params }) => {
      say(method, { params });
      return handler(params);
    });
  }
  for (const event of ["strictValidationFailure", "badMessage", "callError"]) {
    client.on(event, ({ error }) => error.rpcErrorCode && say("invalid", { cause: String(error) }));
  }
  for (;;) {
    try {
      await client.connect();
      break;
    } catch (error) {
      if (error.code === "ECONNREFUSED") await sleep(100);
      else return say("refused", { code: error.code });
    }
  }
  const boot = old
    ? { chargePointVendor: "test", chargePointModel: "test" }
    : { reason: "PowerUp", chargingStation: { vendorName: "test", model: "test" } };
  await send("BootNotification", boot);
  await send("Heartbeat", {});
  await status();
  let seconds = 0;
  setInterval(() => ++seconds % Number(settings.get(INTERVAL)) || meter(), 1000);
  for await (const word of readline.createInterface({ input: process.stdin })) {
    await { plug, unplug, waver }[word]();
  }
  process.exit();
}

main();
