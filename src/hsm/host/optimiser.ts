import { setFlagsFromString } from 'node:v8';

// The host starts without V8's optimising compiler, which takes 10 MB and saves a tenth of an ES256 signature's time.

/** Signatures in one frame. So many wait only under load. */
export const BUSY_FRAME = 12;

let isOn = false;

export function optimise(): void {
  if (!isOn) setFlagsFromString('--opt');
  isOn = true;
}
