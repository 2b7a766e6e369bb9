/** A big-endian integer without its leading zeros. */
export function trimmed(bytes: Buffer): Buffer {
  const first = bytes.findIndex((byte) => byte !== 0);
  return bytes.subarray(first < 0 ? bytes.length : first);
}

/** A big-endian integer in `width` bytes, or in more if it does not fit. */
export function fixedWidth(bytes: Buffer, width: number): Buffer {
  const digits = trimmed(bytes);
  return Buffer.concat([Buffer.alloc(Math.max(0, width - digits.length)), digits]);
}
