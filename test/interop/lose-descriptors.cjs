// Makes the first reading of the health descriptors fail, as in the middle of an upgrade.
/* global process */
const fs = process.getBuiltinModule('node:fs');

const { readFileSync } = fs;
let lost = false;
fs.readFileSync = (path, ...rest) => {
  if (lost || !String(path).endsWith('health.binpb')) return readFileSync(path, ...rest);
  lost = true;
  return readFileSync(`${path}.missing`);
};
process.getBuiltinModule('node:module').syncBuiltinESMExports();
