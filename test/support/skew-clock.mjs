// Preloaded with --import: sets this process's time of day off by CLOCK_SKEW_MS.
const skew = Number(globalThis.process.env.CLOCK_SKEW_MS);
const RealDate = Date;

globalThis.Date = class extends RealDate {
  constructor(...given) {
    super(...(given.length > 0 ? given : [RealDate.now() + skew]));
  }

  static now() {
    return RealDate.now() + skew;
  }
};
