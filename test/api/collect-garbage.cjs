// Preloaded into the serving process, which then preloads it into the host and its threads.
// Each appends its name to the file COLLECTIONS whenever it forces a collection.
/* global require, process, gc, setInterval, __filename */
/* eslint-disable @typescript-eslint/no-require-imports */
const { appendFileSync } = require('node:fs');
const { isMainThread } = require('node:worker_threads');

function collect(name) {
  gc();
  appendFileSync(process.env.COLLECTIONS, `${name}\n`);
}

if (!isMainThread) {
  // A thread never returns to its event loop, so it collects between the two calls of a signature.
  const bindings = require('pkcs11js');
  const { PKCS11 } = bindings;
  let calls = 0;
  bindings.PKCS11 = class extends PKCS11 {
    constructor(...given) {
      super(...given);
      const sign = this.C_Sign.bind(this);
      this.C_Sign = (...args) => {
        if (++calls % 50 === 0) collect('thread');
        return sign(...args);
      };
    }
  };
} else if (process.argv.includes('serve')) {
  const children = require('node:child_process');
  const { spawn } = children;
  children.spawn = (node, args, options) =>
    spawn(node, ['--expose-gc', '--require', __filename, ...args], options);
  require('node:module').syncBuiltinESMExports();
  setInterval(collect, 1000, 'server').unref();
}
