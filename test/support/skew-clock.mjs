// Preloaded with --import: sets this process's time of day off by CLOCK_SKEW_MS, or by what CLOCK_SKEW_FILE holds now.
import { readFileSync } from 'node:fs';

const { CLOCK_SKEW_MS, CLOCK_SKEW_FILE } = globalThis.process.env;
const skew = () => Number(CLOCK_SKEW_MS ?? readFileSync(CLOCK_SKEW_FILE, 'utf8'));
const RealDate = Date;

globalThis.Date = class extends RealDate {
  constructor(...given) {
    super(...(given.length > 0 ? given : [RealDate.now() + skew()]));
  }

  static now() {
    return RealDate.now() + skew();
  }
};
