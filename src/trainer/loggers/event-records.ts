// TensorBoard's event files: TFRecord framing around the few protocol buffer fields that scalars need.

const CRC32C_TABLE = Uint32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

function fixed(size: number, write: (buffer: Buffer) => void): Buffer {
  const buffer = Buffer.alloc(size);
  write(buffer);
  return buffer;
}

function maskedChecksum(bytes: Uint8Array): Buffer {
  let crc = ~0;
  for (const byte of bytes) crc = CRC32C_TABLE[(crc ^ byte) & 0xff] ^ (crc >>> 8);
  crc = ~crc;
  return fixed(4, (buffer) => buffer.writeUInt32LE((((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0));
}

function varint(value: number): Buffer {
  const bytes = [];
  for (; value >= 128; value = Math.floor(value / 128)) bytes.push(128 + (value % 128));
  return Buffer.from([...bytes, value]);
}

const WIRE = { varint: 0, fixed64: 1, delimited: 2, fixed32: 5 };
const EVENT = { wallTime: 1, step: 2, fileVersion: 3, summary: 5, sessionLog: 7 };
const SUMMARY = { value: 1 };
const VALUE = { tag: 1, simpleValue: 2 };
const SESSION_LOG = { status: 1 };
const SESSION_START = 1;

const field = (number: number, wire: number, ...payload: Buffer[]) =>
  Buffer.concat([varint(number * 8 + wire), ...payload]);

function delimited(number: number, parts: Buffer[]): Buffer {
  const payload = Buffer.concat(parts);
  return field(number, WIRE.delimited, varint(payload.length), payload);
}

function record(step: number, content: Buffer): Buffer {
  const event = Buffer.concat([
    field(
      EVENT.wallTime,
      WIRE.fixed64,
      fixed(8, (buffer) => buffer.writeDoubleLE(Date.now() / 1000)),
    ),
    ...(step === 0 ? [] : [field(EVENT.step, WIRE.varint, varint(step))]),
    content,
  ]);
  const length = fixed(8, (buffer) => buffer.writeUInt32LE(event.length));
  return Buffer.concat([length, maskedChecksum(length), event, maskedChecksum(event)]);
}

export function versionRecord(): Buffer {
  return record(0, delimited(EVENT.fileVersion, [Buffer.from("brain.Event:2")]));
}

/** Tells TensorBoard to forget what earlier files logged at this step and after. */
export function sessionStartRecord(step: number): Buffer {
  return record(step, delimited(EVENT.sessionLog, [field(SESSION_LOG.status, WIRE.varint, varint(SESSION_START))]));
}

export function scalarsRecord(scalars: Readonly<Record<string, number>>, step: number): Buffer {
  const values = Object.entries(scalars).map(([tag, value]) =>
    delimited(SUMMARY.value, [
      delimited(VALUE.tag, [Buffer.from(tag)]),
      field(
        VALUE.simpleValue,
        WIRE.fixed32,
        fixed(4, (buffer) => buffer.writeFloatLE(value)),
      ),
    ]),
  );
  return record(step, delimited(EVENT.summary, values));
}
